//! Jobs that wait in the store, for whichever daemon has room.
//!
//! A job is in its tenant's queue from its 202 until its result is stored. Its [`record`] says how far it is.

mod record;
mod unstarted;
mod worker;

pub use record::{Ref, Stage};
pub use worker::dispatch;

use super::app::App;
use super::feed::Feed;
use crate::job::{Code, JobResult, MIB, Problem, RunRequest, Usage, quoted};
use crate::layers::{Submission, Unsent, used};
use crate::store::{Capacity, Topic};
use axum::body::Bytes;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

/// Of one tenant's queued requests together.
const MAX_QUEUE_BYTES: u64 = 256 * MIB;

#[derive(Default)]
pub struct Queued {
    /// By tenant and id: the jobs that this daemon has claimed, and how to end each.
    held: Mutex<HashMap<String, HashMap<String, CancellationToken>>>,
    feeds: Mutex<HashMap<Ref, Weak<Feed>>>,
    /// There may be a job to claim, or room for one.
    wake: Notify,
}

/// What a client is told of a job.
pub enum Standing {
    Queued { position: u64 },
    Running { here: bool },
    Done(Bytes, Option<Unsent>),
}

impl Queued {
    fn held(&self) -> MutexGuard<'_, HashMap<String, HashMap<String, CancellationToken>>> {
        self.held.lock().expect("no holder panics")
    }

    pub fn holds(&self, job: &Ref) -> bool {
        self.held().get(&job.tenant).is_some_and(|jobs| jobs.contains_key(&job.id))
    }

    /// The same for the job's worker and all its followers, whoever comes first.
    pub fn feed(&self, job: &Ref) -> Arc<Feed> {
        let mut feeds = self.feeds.lock().expect("no holder panics");
        if let Some(feed) = feeds.get(job).and_then(Weak::upgrade) {
            return feed;
        }
        if feeds.len() == feeds.capacity() {
            feeds.retain(|_, feed| feed.strong_count() > 0);
        }
        let feed = Arc::new(Feed::default());
        feed.name(&job.id);
        feeds.insert(job.clone(), Arc::downgrade(&feed));
        feed
    }
}

impl App {
    /// The job is durable when this returns. `request` is what `submission` was prepared from.
    pub async fn enqueue(
        &self,
        job: &Ref,
        submission: &Submission,
        request: &RunRequest,
    ) -> Result<(), Problem> {
        let payload = serde_json::to_vec(request).map_err(Problem::fault)?;
        let capacity = Capacity { jobs: submission.caller.config.queue.depth, bytes: MAX_QUEUE_BYTES };
        let keep = async {
            if self.node.store.enqueue(&job.tenant, &job.id, &payload, capacity).await? {
                return Ok(());
            }
            let detail = format!(
                "this tenant's queue is at its limit of {} jobs or {} MiB",
                capacity.jobs,
                capacity.bytes >> 20
            );
            Err(Problem::new(Code::QueueFull, detail).retry_after(Duration::from_secs(1)))
        };
        self.stack.prepay(submission, &job.hold(), keep).await?;
        self.queued.wake.notify_one();
        Ok(())
    }

    /// How many queued jobs, of all tenants, no daemon has taken yet. `None` while the store is down.
    pub async fn backlog(&self) -> Option<u64> {
        self.node.health().ok()?;
        let held_here: usize = self.queued.held().values().map(HashMap::len).sum();
        self.node.store.backlog(held_here as u64).await.ok()
    }

    async fn read_for_client(&self, job: &Ref) -> Result<Option<record::Record>, Problem> {
        let (stored, unsent) = self.stack.queue.stored_reply(&job.tenant, &job.key()).await?;
        stored.map(|stored| record::Record::decode(stored, unsent)).transpose()
    }

    pub async fn standing(&self, job: &Ref) -> Result<Standing, Problem> {
        let store = &*self.node.store;
        let mut record = self.read_for_client(job).await?;
        if record.is_none() {
            if let Some(position) = store.position(&job.tenant, &job.id).await? {
                return Ok(Standing::Queued { position });
            }
            // It may have ended between the two reads.
            record = self.read_for_client(job).await?;
        }
        match record.map(|record| (record.stage, record.result, record.unsent)) {
            Some((Stage::Running { node, .. }, ..)) => Ok(Standing::Running { here: node == self.node.id }),
            Some((Stage::Done { .. }, result, unsent)) => Ok(Standing::Done(result, unsent)),
            None => Err(Problem::new(
                Code::NotFound,
                format!("no job is {}, or its result has expired", quoted(&job.id)),
            )),
        }
    }

    /// Its standing once it is done, or after `wait`, or when the daemon stops.
    pub async fn await_job(&self, job: &Ref, wait: Duration) -> Result<Standing, Problem> {
        let deadline = Instant::now() + wait;
        // A job leaves its queue last of all, so by then its quotas are settled too.
        let mut dequeued = self.node.store.changes().watch(&job.tenant, Topic::Dequeued(&job.id));
        loop {
            let standing = self.standing(job).await?;
            if matches!(standing, Standing::Done(..))
                || Instant::now() >= deadline
                || self.stack.queue.check_open().is_err()
            {
                return Ok(standing);
            }
            tokio::select! {
                () = dequeued.changed() => {}
                () = sleep_until(deadline) => {}
                () = self.stack.queue.closed() => {}
            }
        }
    }

    /// Ends a waiting job at once, and asks a running one's daemon to end it.
    pub async fn cancel_job(&self, job: &Ref) -> Result<(), Problem> {
        let store = &*self.node.store;
        loop {
            let record = self.read_for_client(job).await?;
            let changed = match record.as_ref().map(|record| (&record.stamp, record.stage.clone())) {
                None => self.cancel_waiting(job).await?,
                Some((stamp, Stage::Running { node, starts, .. })) => {
                    job.begin(store, Some(stamp), Stage::Running { node, starts, cancelled: true }).await?
                }
                Some((_, Stage::Done { .. })) => true,
            };
            if changed {
                break;
            }
        }
        self.queued
            .held()
            .get(&job.tenant)
            .and_then(|jobs| jobs.get(&job.id))
            .inspect(|cancel| cancel.cancel());
        Ok(())
    }

    /// Gives false if the job has started or ended meanwhile.
    async fn cancel_waiting(&self, job: &Ref) -> Result<bool, Problem> {
        let Some(queued) = self.node.store.queued_job(&job.tenant, &job.id).await? else {
            // This fails if there is no such job.
            self.standing(job).await?;
            return Ok(false);
        };
        let mut result = JobResult::cancelled(job.id.clone());
        result.usage.queue_ms = Usage::ms(queued.waited);
        let summary = self.summarise(&queued.payload);
        drop(queued);
        let report = || self.report_unstarted(job, &summary, &result);
        self.conclude(job, None, used(0, 0.0), &result, report).await
    }

    /// Stores the result if the record is still as `expected`, then calls `on_stored` and clears the job away.
    async fn conclude(
        &self,
        job: &Ref,
        expected: Option<&str>,
        used: Vec<u64>,
        result: &impl serde::Serialize,
        on_stored: impl FnOnce(),
    ) -> Result<bool, Problem> {
        let result = serde_json::to_vec(result).map_err(Problem::fault)?;
        let keep = self.live().config.jobs.keep.0;
        if !job.finish(&*self.node.store, expected, used.clone(), &result, keep).await? {
            return Ok(false);
        }
        on_stored();
        let cleared = self.clear(job, &used).await;
        self.queued.feed(job).end(Ok(result.into()));
        cleared.map(|()| true)
    }

    /// If a crash comes before this, whoever claims the job next does it.
    async fn clear(&self, job: &Ref, used: &[u64]) -> Result<(), Problem> {
        self.node.store.settle(&job.hold(), used).await?;
        self.node.store.dequeue(&job.tenant, &job.id).await
    }
}
