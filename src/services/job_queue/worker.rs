//! Claims queued jobs while this daemon has room, and sees each through to its stored result.

use super::payload::{self, Extras};
use super::provenance::Provenance;
use super::record::{JobRef, Record, Stage};
use super::service::JobQueue;
use super::unstarted::{Summary, cancelled_result};
use crate::job::{Code, JobResult, Problem, RunRequest, Status};
use crate::layers::{Caller, EndedBy, Executor, JobOutcome, Progress, Submission, Used};
use crate::services::cpu_pool;
use crate::services::json::parse;
use crate::services::rejection::Rejected;
use crate::store::{Claimant, Node, QueuedJob, Topic};
use crate::trace;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

/// A job is given up after this many daemons have died while running it, since it may be the cause.
const MOST_STARTS: u64 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

fn most_starts(submission: &Submission) -> u64 {
    if submission.has_effects() { 1 } else { MOST_STARTS }
}

/// Runs until the daemon stops.
pub async fn dispatch(service: Arc<JobQueue>) {
    // With Redis this also fires once a second, which is when a dead daemon's jobs are found.
    let mut enqueued = service.node.store.changes().watch("", Topic::Enqueued);
    while service.queue.check_open().is_ok() {
        let waiting = claim_all(&service).await;
        let pause = match waiting {
            Err(_) => RETRY_PAUSE,
            // A reload may bring back a tenant, or make room.
            Ok(true) => RETRY_PAUSE,
            Ok(false) => Duration::MAX,
        };
        tokio::select! {
            () = service.local.wake.notified() => {}
            () = enqueued.changed() => {}
            () = sleep(pause) => {}
        }
    }
}

/// Gives whether any job is queued.
async fn claim_all(service: &Arc<JobQueue>) -> Result<bool, Problem> {
    let store = &service.node.store;
    let snapshot = service.snapshot.get();
    let tenants = store.queued_tenants().await?;
    for caller in tenants.iter().filter_map(|tenant| snapshot.caller(tenant)) {
        let tenant = caller.tenant.name();
        let room = snapshot.config.queue.running.min(caller.tenant.quota.concurrent.unwrap_or(u64::MAX));
        loop {
            let held: Vec<_> =
                service.local.held().get(tenant).into_iter().flat_map(|jobs| jobs.keys().cloned()).collect();
            if held.len() as u64 >= room || service.queue.check_open().is_err() {
                break;
            }
            let claimant =
                Claimant { node: &service.node.id, held: &held, takes_over: service.node.trusts_leases() };
            let Some(QueuedJob { id, payload, waited }) = store.claim(tenant, claimant).await? else { break };
            let cancel = service.shutdown.interrupt.child_token();
            service.local.held().entry(tenant.to_owned()).or_default().insert(id.clone(), cancel.clone());
            let job = JobRef { tenant: tenant.to_owned(), id };
            let work = ClaimedJob { service: service.clone(), job, cancel, waited };
            service.shutdown.tasks.spawn(work.run_to_result(caller.clone(), payload));
        }
    }
    Ok(!tenants.is_empty())
}

/// A claimed job. If this is dropped before its result is stored, the job is claimed again.
struct ClaimedJob {
    service: Arc<JobQueue>,
    job: JobRef,
    cancel: CancellationToken,
    /// From its submission until it was claimed.
    waited: Duration,
}

impl Drop for ClaimedJob {
    fn drop(&mut self) {
        if let Some(jobs) = self.service.local.held().get_mut(&self.job.tenant) {
            jobs.remove(&self.job.id);
        }
        self.service.local.wake.notify_one();
    }
}

impl ClaimedJob {
    async fn run_to_result(self, caller: Caller, payload: Vec<u8>) {
        let Provenance { origin, request } = payload::provenance_in(&payload);
        let caller = Caller { origin, ..caller };
        if let Err(problem) = trace::within(request, self.attempt(caller, payload)).await
            && self.service.queue.check_open().is_ok()
        {
            tracing::debug!(id = self.job.id, "a queued job waits: {problem}");
            sleep(RETRY_PAUSE).await;
        }
    }

    /// An error leaves the job in the queue.
    async fn attempt(&self, caller: Caller, payload: Vec<u8>) -> Result<(), Problem> {
        let Self { service, job, .. } = self;
        let record = job.read(&*service.node.store).await?;
        let (extras, extras_read) = match payload::extras_in(&payload) {
            Ok(extras) => (extras, Ok(())),
            Err(problem) => (Extras::default(), Err(problem)),
        };
        let (starts, cancelled, ended_by) = match &record {
            None => (0, false, None),
            Some(Record { stage: Stage::Running { starts, cancelled, ended_by, .. }, .. }) => {
                (*starts, *cancelled, *ended_by)
            }
            Some(record @ Record { stage: Stage::Done { used, .. }, .. }) => {
                if let Some(url) = &extras.callback_url {
                    self.call_back(&caller, url, record).await?;
                }
                return service.clear(job, used).await;
            }
        };
        // It may have ended elsewhere, and its result expired, since it was claimed.
        if record.is_none() && service.node.store.position(&job.tenant, &job.id).await?.is_none() {
            return Ok(());
        }
        let stamp = record.map(|record| record.stamp);
        let payload_bytes = payload.len();
        let prepare = {
            let (jobs, extras) = (service.jobs.clone(), extras.clone());
            move || {
                let prepared = caller
                    .require(crate::config::roles::CODE)
                    .and(extras_read)
                    .and_then(|()| parse::<RunRequest>(payload::request_in(&payload)))
                    .and_then(|request| extras.prepare(&jobs, caller, request));
                (prepared, Summary::of(&jobs.runner, &payload))
            }
        };
        let (prepared, summary) = cpu_pool::compute(&job.tenant, payload_bytes, prepare).await?;
        let mut outcome = match prepared {
            _ if cancelled => Ok(cancelled_result(job, ended_by)),
            Ok(submission) if starts >= most_starts(&submission) => Ok(JobResult::died(job.id.clone())),
            Ok(submission) => return self.run(submission, &extras, stamp, starts, &summary).await,
            Err(problem) => Err(problem),
        };
        if let Ok(result) = &mut outcome {
            summary.complete(result, self.waited);
        }
        let used = Used { runs: starts, ..Used::default() };
        self.store(&outcome, &extras, stamp.as_deref(), used, Some(&summary)).await
    }

    /// Sends a finished job's callback, and then lets its record expire as any other does.
    async fn call_back(&self, caller: &Caller, url: &str, record: &Record) -> Result<(), Problem> {
        let Self { service, job, .. } = self;
        if let Stage::Done { ending: Some(ending), .. } = &record.stage
            && let Ok(body) = (service.callback_body)(&job.id, &ending.note, &record.result)
        {
            let send = service.send_callback(job, caller, url, body);
            service.shutdown.interrupt.run_until_cancelled(send).await.ok_or_else(Problem::stopping)?;
        }
        let store = &*service.node.store;
        job.finish(store, Some(&record.stamp), &record.stage, &record.result, service.keep()).await.map(drop)
    }

    async fn run(
        &self,
        mut submission: Submission,
        extras: &Extras,
        stamp: Option<String>,
        starts: u64,
        summary: &Summary,
    ) -> Result<(), Problem> {
        let Self { service, job, cancel, .. } = self;
        let start = Arc::new(RecordedStart {
            node: service.node.clone(),
            job: job.clone(),
            stamp,
            starts,
            recorded: false.into(),
        });
        let control = &mut submission.control;
        control.id = job.id.clone();
        control.cancel = cancel.clone();
        control.watcher = Some(service.local.job_events(job));
        submission.executor = start.clone();
        let submission = Arc::new(submission);
        let outcome = tokio::select! {
            outcome = service.jobs.submit_prepaid(submission.clone(), self.waited) => outcome,
            never = self.watch_other_daemons(&start, &submission.admission.progress) => never,
        };
        let (runs, cpu_ms, attempts) = {
            let ledger = submission.admission.ledger();
            (ledger.runs, ledger.cpu_ms, ledger.attempts)
        };
        let is_shut_out =
            matches!(submission.admission.progress.ended_by(), Some(EndedBy::Suspension | EndedBy::Removal));
        match &outcome {
            // It has not started, so it stays in its queue until its tenant is back.
            _ if attempts == 0 && is_shut_out => {
                return Err(Problem::new(Code::Forbidden, "its tenant is suspended or removed"));
            }
            Err(problem) if attempts == 0 && problem.code.status() == 503 => return Err(problem.clone()),
            Ok(result)
                if result.status == Status::Interrupted && !(submission.has_effects() && attempts > 0) =>
            {
                return Err(Problem::stopping());
            }
            _ => {}
        }
        // The layers have reported every result but that of a job cancelled before its start.
        let unreported = match &outcome {
            Ok(result) if attempts == 0 && result.status == Status::Cancelled => Some(summary),
            _ => None,
        };
        // The result is kept through an outage of the store, rather than made again.
        loop {
            let stored = async {
                let expected =
                    match job.read(&*service.node.store).await?.map(|record| (record.stamp, record.stage)) {
                        Some((stamp, Stage::Running { node, .. })) if node == service.node.id => Some(stamp),
                        // It was cancelled while it waited, or another daemon has taken it over.
                        Some((stamp, _)) if Some(&stamp) != start.stamp.as_ref() => return Ok(()),
                        Some((stamp, _)) => Some(stamp),
                        None => None,
                    };
                self.store(
                    &outcome,
                    extras,
                    expected.as_deref(),
                    Used { runs: starts + runs, cpu_ms, micro_usd: None },
                    unreported,
                )
                .await
            };
            match stored.await {
                Err(_) if !service.shutdown.interrupt.is_cancelled() => sleep(RETRY_PAUSE).await,
                other => return other,
            }
        }
    }

    /// `unreported` is given for an outcome that is not yet in the log and the metrics.
    async fn store(
        &self,
        outcome: &JobOutcome,
        extras: &Extras,
        expected: Option<&str>,
        used: Used,
        unreported: Option<&Summary>,
    ) -> Result<(), Problem> {
        let Self { service, job, .. } = self;
        let stored = match outcome {
            Ok(result) => {
                let report = || {
                    if let Some(summary) = unreported {
                        summary.report_unstarted(&service.metrics, &service.audit, job, result);
                    }
                };
                service.store_result(job, extras, expected, used, result, report).await?
            }
            Err(problem) => {
                service
                    .store_result(job, extras, expected, used, &Rejected::from(problem.clone()), || {})
                    .await?
            }
        };
        if stored { Ok(()) } else { Err(Problem::new(Code::Unavailable, "its record has just changed")) }
    }

    /// Ends the job if it is cancelled through another daemon, or taken over by one.
    async fn watch_other_daemons(&self, start: &RecordedStart, progress: &Progress) -> JobOutcome {
        let mut record_watch = self.service.node.store.changes().watch("", Topic::Record(&self.job.key()));
        while self.service.node.store.is_shared() && !self.cancel.is_cancelled() {
            record_watch.changed().await;
            let Ok(Some(record)) = self.job.read(&*self.service.node.store).await else { continue };
            let ours = matches!(&record.stage, Stage::Running { node, cancelled: false, .. } if *node == self.service.node.id);
            if !ours && Some(&record.stamp) != start.stamp.as_ref() {
                if let Stage::Running { ended_by: Some(by), .. } = record.stage {
                    progress.note_ending(by);
                }
                self.cancel.cancel();
            }
        }
        std::future::pending().await
    }
}

/// Records that the job is running, just before its cell starts.
struct RecordedStart {
    node: Arc<Node>,
    job: JobRef,
    /// Of the record as it was claimed.
    stamp: Option<String>,
    starts: u64,
    recorded: AtomicBool,
}

#[async_trait::async_trait]
impl Executor for RecordedStart {
    async fn before_attempt(&self) -> Result<bool, Problem> {
        if !self.recorded.load(Ordering::Relaxed) {
            let stage = Stage::Running {
                node: self.node.id.clone(),
                starts: self.starts + 1,
                cancelled: false,
                ended_by: None,
            };
            self.recorded.store(
                self.job.begin(&*self.node.store, self.stamp.as_deref(), stage).await?,
                Ordering::Relaxed,
            );
        }
        Ok(self.recorded.load(Ordering::Relaxed))
    }
}
