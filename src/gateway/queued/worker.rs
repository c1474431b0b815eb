//! Claims queued jobs while this daemon has room, and sees each through to its stored result.

use super::unstarted::Summary;
use super::{Ref, Stage};
use crate::gateway::app::App;
use crate::gateway::body::parse;
use crate::gateway::reply::Rejected;
use crate::job::{Code, JobResult, Problem, RunRequest, Status, Usage};
use crate::layers::{Caller, Outcome, Submission, Venue, used};
use crate::store::{Claimant, Node, QueuedJob, Topic};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

/// A job that this many daemons died under may be the cause.
const MOST_STARTS: u64 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// Runs until the daemon stops.
pub async fn dispatch(app: Arc<App>) {
    // With Redis this also fires once a second, which is when a dead daemon's jobs are found.
    let mut enqueued = app.node.store.changes().watch("", Topic::Enqueued);
    while app.stack.queue.check_open().is_ok() {
        let waiting = claim_all(&app).await;
        let pause = match waiting {
            Err(_) => RETRY_PAUSE,
            // A reload may bring back a tenant, or make room.
            Ok(true) => RETRY_PAUSE,
            Ok(false) => Duration::MAX,
        };
        tokio::select! {
            () = app.queued.wake.notified() => {}
            () = enqueued.changed() => {}
            () = sleep(pause) => {}
        }
    }
}

/// Gives whether any job is queued.
async fn claim_all(app: &Arc<App>) -> Result<bool, Problem> {
    let (store, live) = (&app.node.store, app.live());
    let tenants = store.queued_tenants().await?;
    for caller in tenants.iter().filter_map(|tenant| live.caller(tenant)) {
        let tenant = caller.tenant.name();
        let room = live.config.queue.running.min(caller.tenant.quota.concurrent.unwrap_or(u64::MAX));
        loop {
            let held: Vec<_> =
                app.queued.held().get(tenant).into_iter().flat_map(|jobs| jobs.keys().cloned()).collect();
            if held.len() as u64 >= room || app.stack.queue.check_open().is_err() {
                break;
            }
            let claimant = Claimant { node: &app.node.id, held: &held, takes_over: app.node.trusts_leases() };
            let Some(QueuedJob { id, payload, waited }) = store.claim(tenant, claimant).await? else { break };
            let cancel = app.interrupt.child_token();
            app.queued.held().entry(tenant.to_owned()).or_default().insert(id.clone(), cancel.clone());
            let job = Ref { tenant: tenant.to_owned(), id };
            let work = Work { app: app.clone(), job, cancel, waited };
            app.tasks.spawn(work.see_through(caller.clone(), payload));
        }
    }
    Ok(!tenants.is_empty())
}

/// A claimed job. If this is dropped before its result is stored, the job is claimed again.
struct Work {
    app: Arc<App>,
    job: Ref,
    cancel: CancellationToken,
    /// From its submission until it was claimed.
    waited: Duration,
}

impl Drop for Work {
    fn drop(&mut self) {
        self.app.queued.held().get_mut(&self.job.tenant).and_then(|jobs| jobs.remove(&self.job.id));
        self.app.queued.wake.notify_one();
    }
}

impl Work {
    async fn see_through(self, caller: Caller, payload: Vec<u8>) {
        if let Err(problem) = self.attempt(caller, payload).await
            && self.app.stack.queue.check_open().is_ok()
        {
            tracing::debug!(id = self.job.id, "a queued job waits: {problem}");
            sleep(RETRY_PAUSE).await;
        }
    }

    /// An error leaves the job in the queue.
    async fn attempt(&self, caller: Caller, payload: Vec<u8>) -> Result<(), Problem> {
        let Self { app, job, .. } = self;
        let record = job.read(&*app.node.store).await?;
        let (starts, cancelled) = match record.as_ref().map(|record| &record.stage) {
            None => (0, false),
            Some(Stage::Running { starts, cancelled, .. }) => (*starts, *cancelled),
            Some(Stage::Done { used }) => return app.clear(job, used).await,
        };
        // It may have ended elsewhere, and its result expired, since it was claimed.
        if record.is_none() && app.node.store.position(&job.tenant, &job.id).await?.is_none() {
            return Ok(());
        }
        let stamp = record.map(|record| record.stamp);
        let prepared = caller
            .require(crate::config::roles::CODE)
            .and_then(|()| parse::<RunRequest>(&payload))
            .and_then(|request| app.prepare(caller, request));
        let summary = app.summarise(&payload);
        drop(payload);
        let mut outcome = match prepared {
            _ if cancelled => Ok(JobResult::cancelled(job.id.clone())),
            Ok(submission) if starts >= if submission.has_effects { 1 } else { MOST_STARTS } => {
                Ok(JobResult::died(job.id.clone()))
            }
            Ok(submission) => return self.run(submission, stamp, starts, &summary).await,
            Err(problem) => Err(problem),
        };
        if let Ok(result) = &mut outcome {
            result.usage.queue_ms = Usage::ms(self.waited);
        }
        self.store(&outcome, stamp.as_deref(), used(starts, 0.0), Some(&summary)).await
    }

    async fn run(
        &self,
        mut submission: Submission,
        stamp: Option<String>,
        starts: u64,
        summary: &Summary,
    ) -> Result<(), Problem> {
        let Self { app, job, cancel, .. } = self;
        let start =
            Arc::new(Start { node: app.node.clone(), job: job.clone(), stamp, starts, made: false.into() });
        let control = &mut submission.control;
        (control.id, control.cancel) = (job.id.clone(), cancel.clone());
        control.watcher = Some(app.queued.feed(job));
        (submission.prepaid, submission.venue) = (true, start.clone());
        submission.ledger().in_backlog = self.waited;
        let submission = Arc::new(submission);
        let outcome = tokio::select! {
            outcome = app.submit(submission.clone()) => outcome,
            never = self.heed_other_daemons(&start) => never,
        };
        let (runs, cpu_ms, attempts) = {
            let ledger = submission.ledger();
            (ledger.runs, ledger.cpu_ms, ledger.attempts)
        };
        match &outcome {
            Err(problem) if attempts == 0 && problem.code.status() == 503 => return Err(problem.clone()),
            Ok(result)
                if result.status == Status::Interrupted && !(submission.has_effects && attempts > 0) =>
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
                    match job.read(&*app.node.store).await?.map(|record| (record.stamp, record.stage)) {
                        Some((stamp, Stage::Running { node, .. })) if node == app.node.id => Some(stamp),
                        // It was cancelled while it waited, or another daemon has taken it over.
                        Some((stamp, _)) if Some(&stamp) != start.stamp.as_ref() => return Ok(()),
                        Some((stamp, _)) => Some(stamp),
                        None => None,
                    };
                self.store(&outcome, expected.as_deref(), used(starts + runs, cpu_ms), unreported).await
            };
            match stored.await {
                Err(_) if !app.interrupt.is_cancelled() => sleep(RETRY_PAUSE).await,
                other => return other,
            }
        }
    }

    /// `unreported` is given for an outcome that is not yet in the log and the metrics.
    async fn store(
        &self,
        outcome: &Outcome,
        expected: Option<&str>,
        used: Vec<u64>,
        unreported: Option<&Summary>,
    ) -> Result<(), Problem> {
        let Self { app, job, .. } = self;
        let stored = match outcome {
            Ok(result) => {
                let report = || {
                    if let Some(summary) = unreported {
                        app.report_unstarted(job, summary, result);
                    }
                };
                app.conclude(job, expected, used, result, report).await?
            }
            Err(problem) => {
                app.conclude(job, expected, used, &Rejected::from(problem.clone()), || {}).await?
            }
        };
        if stored { Ok(()) } else { Err(Problem::new(Code::Unavailable, "its record has just changed")) }
    }

    /// Ends the job if it is cancelled through another daemon, or taken over by one.
    async fn heed_other_daemons(&self, start: &Start) -> Outcome {
        let mut record_watch = self.app.node.store.changes().watch("", Topic::Record(&self.job.key()));
        while self.app.node.store.is_shared() && !self.cancel.is_cancelled() {
            record_watch.changed().await;
            let Ok(Some(record)) = self.job.read(&*self.app.node.store).await else { continue };
            let ours = matches!(&record.stage, Stage::Running { node, cancelled: false, .. } if *node == self.app.node.id);
            if !ours && Some(&record.stamp) != start.stamp.as_ref() {
                self.cancel.cancel();
            }
        }
        std::future::pending().await
    }
}

/// Records that the job is running, just before its cell starts.
struct Start {
    node: Arc<Node>,
    job: Ref,
    /// Of the record as it was claimed.
    stamp: Option<String>,
    starts: u64,
    made: AtomicBool,
}

#[async_trait::async_trait]
impl Venue for Start {
    async fn enter(&self) -> Result<bool, Problem> {
        if !self.made.load(Ordering::Relaxed) {
            let stage =
                Stage::Running { node: self.node.id.clone(), starts: self.starts + 1, cancelled: false };
            self.made.store(
                self.job.begin(&*self.node.store, self.stamp.as_deref(), stage).await?,
                Ordering::Relaxed,
            );
        }
        Ok(self.made.load(Ordering::Relaxed))
    }
}
