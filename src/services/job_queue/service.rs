//! Stores jobs, looks them up, cancels them, and stores their results.

use super::payload::{self, Extras};
use super::record::{Ending, JobRef, RUNNING_LIFE, Record, Stage};
use super::unstarted::{Summary, cancelled_result};
use crate::audit::AuditLog;
use crate::job::{Code, MIB, Problem, quoted};
use crate::layers::{Admitter, EndedBy, Metrics, Queue, Submission, Unsent, UnsentReplies, Used};
use crate::services::job_events::JobEvents;
use crate::services::{CurrentSnapshot, Jobs, Shutdown};
use crate::store::{Capacity, Node, Topic};
use hyper::body::Bytes;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

/// Of one tenant's queued requests together.
const MAX_QUEUE_BYTES: u64 = 256 * MIB;

/// Makes a callback's JSON from a job's id, its note and its stored result.
pub type CallbackBody = fn(&str, &serde_json::Value, &[u8]) -> Result<Vec<u8>, Problem>;

pub struct JobQueue {
    pub jobs: Arc<Jobs>,
    pub node: Arc<Node>,
    pub audit: Arc<AuditLog>,
    pub metrics: Arc<Metrics>,
    pub admitter: Arc<Admitter>,
    /// The queue in memory, which a job joins once this daemon has claimed it.
    pub queue: Arc<Queue>,
    pub unsent: Arc<UnsentReplies>,
    pub snapshot: Arc<CurrentSnapshot>,
    pub shutdown: Arc<Shutdown>,
    pub callback_body: CallbackBody,
    pub local: LocalJobs,
}

/// What this daemon alone knows of the stored jobs.
#[derive(Default)]
pub struct LocalJobs {
    /// By tenant and id: the jobs that this daemon has claimed, and how to end each.
    held: Mutex<HashMap<String, HashMap<String, CancellationToken>>>,
    job_events: Mutex<HashMap<JobRef, Weak<JobEvents>>>,
    /// Tells the dispatcher that there may be a job to claim, or room for one.
    pub(super) wake: Notify,
    /// By tenant, the ids that wait for the next write of its list. Many requests at once share one write.
    pub(super) unlisted: Mutex<HashMap<String, Vec<String>>>,
}

/// What a client is told of a job.
pub enum JobProgress {
    Queued { position: u64 },
    Running { here: bool },
    Done(Bytes, Option<Unsent>),
}

impl LocalJobs {
    pub(super) fn held(&self) -> MutexGuard<'_, HashMap<String, HashMap<String, CancellationToken>>> {
        self.held.lock().expect("no holder panics")
    }

    pub fn holds(&self, job: &JobRef) -> bool {
        self.held().get(&job.tenant).is_some_and(|jobs| jobs.contains_key(&job.id))
    }

    /// The same for the job's worker and all its followers, whoever comes first.
    pub fn job_events(&self, job: &JobRef) -> Arc<JobEvents> {
        let mut all = self.job_events.lock().expect("no holder panics");
        if let Some(events) = all.get(job).and_then(Weak::upgrade) {
            return events;
        }
        // Dead entries are cleared only when the map would otherwise grow.
        if all.len() == all.capacity() {
            all.retain(|_, events| events.strong_count() > 0);
        }
        let events = Arc::new(JobEvents::default());
        events.set_id(&job.id);
        all.insert(job.clone(), Arc::downgrade(&events));
        events
    }
}

impl JobQueue {
    /// The job is durable when this returns. `payload` encodes what `submission` was prepared from.
    pub async fn enqueue(
        &self,
        job: &JobRef,
        submission: &Submission,
        payload: &[u8],
    ) -> Result<(), Problem> {
        let capacity =
            Capacity { jobs: submission.admission.caller.config.queue.depth, bytes: MAX_QUEUE_BYTES };
        let store_job = async {
            if self.node.store.enqueue(&job.tenant, &job.id, payload, capacity).await? {
                return Ok(());
            }
            let detail = format!(
                "this tenant's queue is at its limit of {} jobs or {} MiB",
                capacity.jobs,
                capacity.bytes >> 20
            );
            Err(Problem::new(Code::QueueFull, detail).retry_after(Duration::from_secs(1)))
        };
        self.admitter.prepay(&submission.admission, &job.hold(), Box::pin(store_job)).await?;
        self.local.wake.notify_one();
        Ok(())
    }

    /// How many queued jobs, of all tenants, no daemon has taken yet. `None` while the store is down.
    pub async fn backlog(&self) -> Option<u64> {
        self.node.health().ok()?;
        let held_here: usize = self.local.held().values().map(HashMap::len).sum();
        self.node.store.backlog(held_here as u64).await.ok()
    }

    /// How many jobs of this tenant this daemon has claimed.
    pub fn claimed(&self, tenant: &str) -> usize {
        self.local.held().get(tenant).map_or(0, HashMap::len)
    }

    /// How long a result is kept.
    pub(super) fn keep(&self) -> Duration {
        self.snapshot.get().config.jobs.keep.0
    }

    pub(super) async fn read_for_client(&self, job: &JobRef) -> Result<Option<Record>, Problem> {
        let (stored, unsent) = self.unsent.read_stored(&*self.node.store, &job.tenant, &job.key()).await?;
        stored.map(|stored| Record::decode(stored, unsent)).transpose()
    }

    pub async fn progress(&self, job: &JobRef) -> Result<JobProgress, Problem> {
        let store = &*self.node.store;
        let mut record = self.read_for_client(job).await?;
        if record.is_none() {
            if let Some(position) = store.position(&job.tenant, &job.id).await? {
                return Ok(JobProgress::Queued { position });
            }
            // It may have ended between the two reads.
            record = self.read_for_client(job).await?;
        }
        match record.map(|record| (record.stage, record.result, record.unsent)) {
            Some((Stage::Running { node, .. }, ..)) => {
                Ok(JobProgress::Running { here: node == self.node.id })
            }
            Some((Stage::Done { .. }, result, unsent)) => Ok(JobProgress::Done(result, unsent)),
            None => Err(Problem::new(
                Code::NotFound,
                format!("no job is {}, or its result has expired", quoted(&job.id)),
            )),
        }
    }

    /// Its progress once it is done, or after `wait`, or when the daemon stops.
    pub async fn wait(&self, job: &JobRef, wait: Duration) -> Result<JobProgress, Problem> {
        let deadline = Instant::now() + wait;
        // A job leaves its queue last of all, so by then its quotas are settled too.
        let mut dequeued = self.node.store.changes().watch(&job.tenant, Topic::Dequeued(&job.id));
        loop {
            let progress = self.progress(job).await?;
            if matches!(progress, JobProgress::Done(..))
                || Instant::now() >= deadline
                || self.queue.check_open().is_err()
            {
                return Ok(progress);
            }
            tokio::select! {
                () = dequeued.changed() => {}
                () = sleep_until(deadline) => {}
                () = self.queue.closed() => {}
            }
        }
    }

    /// Ends a waiting job at once, and asks a running one's daemon to end it.
    pub async fn cancel(&self, job: &JobRef) -> Result<(), Problem> {
        self.cancel_because(job, None).await.map(drop)
    }

    /// As [`Self::cancel`]. Gives false if the job had ended, or had been cancelled before.
    pub(super) async fn cancel_because(
        &self,
        job: &JobRef,
        ended_by: Option<EndedBy>,
    ) -> Result<bool, Problem> {
        let store = &*self.node.store;
        let is_first = loop {
            let record = self.read_for_client(job).await?;
            let changed = match record.as_ref().map(|record| (&record.stamp, record.stage.clone())) {
                None => self.cancel_waiting(job, ended_by).await?,
                Some((stamp, Stage::Running { node, starts, cancelled: false, .. })) => {
                    let stage = Stage::Running { node, starts, cancelled: true, ended_by };
                    job.begin(store, Some(stamp), stage).await?
                }
                Some(_) => break false,
            };
            if changed {
                break true;
            }
        };
        if let (true, Some(by)) = (is_first, ended_by) {
            for running in self.jobs.active.matching(|active| active.id == job.id) {
                running.end(by);
            }
        }
        if let Some(cancel) = self.local.held().get(&job.tenant).and_then(|jobs| jobs.get(&job.id)) {
            cancel.cancel();
        }
        Ok(is_first)
    }

    /// Gives false if the job has started or ended meanwhile.
    async fn cancel_waiting(&self, job: &JobRef, ended_by: Option<EndedBy>) -> Result<bool, Problem> {
        let Some(queued) = self.node.store.queued_job(&job.tenant, &job.id).await? else {
            // This fails if there is no such job.
            self.progress(job).await?;
            return Ok(false);
        };
        let mut result = cancelled_result(job, ended_by);
        let summary = Summary::of(&self.jobs.runner, &queued.payload);
        summary.complete(&mut result, queued.waited);
        let extras = payload::extras_in(&queued.payload).unwrap_or_default();
        drop(queued);
        let report = || summary.report_unstarted(&self.metrics, &self.audit, job, &result);
        self.store_result(job, &extras, None, Used::default(), &result, report).await
    }

    /// Stores the result if the record is still as `expected`, then calls `on_stored` and clears the job away.
    /// A job with a callback is left in its queue, to be claimed once more for that.
    pub(super) async fn store_result(
        &self,
        job: &JobRef,
        extras: &Extras,
        expected: Option<&str>,
        used: Used,
        result: &impl serde::Serialize,
        on_stored: impl FnOnce(),
    ) -> Result<bool, Problem> {
        let result = serde_json::to_vec(result).map_err(Problem::fault)?;
        let used = used.amounts();
        let has_callback = extras.callback_url.is_some();
        // If the record expired while the job was in its queue, the job would run again.
        let keep = if has_callback { RUNNING_LIFE } else { self.keep() };
        let ending = extras.note.clone().map(|note| Ending { note, finished_at: self.node.store.now() });
        let done = Stage::Done { used: used.clone(), ending };
        if !job.finish(&*self.node.store, expected, &done, &result, keep).await? {
            return Ok(false);
        }
        on_stored();
        let cleared = if has_callback {
            self.local.wake.notify_one();
            self.node.store.settle(&job.hold(), &used).await.map(drop)
        } else {
            self.clear(job, &used).await
        };
        self.local.job_events(job).end(Ok(result.into()));
        cleared.map(|()| true)
    }

    /// Settles a finished job's quotas and dequeues it. After a crash, whoever claims the job next does this.
    pub(super) async fn clear(&self, job: &JobRef, used: &[u64]) -> Result<(), Problem> {
        self.node.store.settle(&job.hold(), used).await?;
        self.node.store.dequeue(&job.tenant, &job.id).await
    }
}
