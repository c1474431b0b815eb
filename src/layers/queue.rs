//! The bounded queue in which jobs wait for their tenant's turn, then for room on this host.

use super::scheduler::{Room, Scheduler};
use super::turn::{Turn, Turns};
use super::unsent::{Backlog, Unsent};
use super::{Around, Next, Outcome, Submission};
use crate::config::tuning;
use crate::job::{Code, JobResult, MIB, Origin, Problem, Usage};
use crate::runner::TEMPLATE_WAIT;
use crate::store::Node;
use serde::Serialize;
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

/// When a watcher is first told a waiting job's position, and how often after that.
const REPORTS: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(250)];

/// For each job that may run at once. Jobs that may print more run fewer at a time.
const OUTPUT_BYTES_EACH: u64 = 32 * MIB;

/// The shortest and the longest pause before a job that waits for its template is tried again.
const TEMPLATE_PAUSES: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(500)];

/// Gives the bytes that sessions hold, which jobs cannot have.
pub type MemoryGauge = Box<dyn Fn() -> u64 + Send + Sync>;

pub struct Queue {
    pub(super) node: Arc<Node>,
    host_memory_mb: u64,
    sessions: MemoryGauge,
    turns: Arc<Turns>,
    state: Mutex<State>,
    closed: CancellationToken,
    reply_sent: Notify,
    /// Large replies are read from the store one at a time, so that its other work goes between them.
    pub(super) large_read: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    scheduler: Scheduler<oneshot::Sender<()>>,
    /// Tickets by tenant, at either stage.
    waiting: HashMap<String, BTreeSet<u64>>,
    tickets: u64,
    backlog: Backlog,
}

#[derive(Serialize)]
pub struct QueueStatus {
    pub running: u64,
    pub waiting: u64,
    capacity: u64,
    depth: u64,
}

impl Queue {
    pub fn new(node: Arc<Node>, host_memory_mb: u64, sessions: MemoryGauge) -> Self {
        Self {
            node,
            host_memory_mb,
            sessions,
            turns: Arc::default(),
            state: Mutex::default(),
            closed: CancellationToken::new(),
            reply_sent: Notify::new(),
            large_read: tokio::sync::Mutex::default(),
        }
    }

    /// Refuses the jobs that wait, and all later ones.
    pub fn close(&self) {
        self.closed.cancel();
    }

    /// Waits until [`Self::close`] is called.
    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }

    pub fn check_open(&self) -> Result<(), Problem> {
        if self.closed.is_cancelled() { Err(Problem::stopping()) } else { Ok(()) }
    }

    pub fn status(&self, settings: &tuning::Queue) -> QueueStatus {
        let state = self.state();
        let (running, waiting) = (state.scheduler.running(None), state.all_waiting());
        QueueStatus { running, waiting, capacity: settings.running, depth: settings.depth }
    }

    /// Fails if running jobs, at their limits, and sessions would together leave the host too little memory.
    pub fn check_host_memory(&self) -> Result<(), Problem> {
        let jobs_mb = self.state().scheduler.used().memory_mb.min(self.memory_for_jobs_mb());
        if jobs_mb + (self.sessions)() / MIB <= self.host_memory_mb / 20 * 19 {
            return Ok(());
        }
        let detail = "running jobs and sessions may together need all of the host's memory";
        Err(Problem::new(Code::Unavailable, detail).retry_after(Duration::from_secs(1)))
    }

    /// By default, and while no session holds any.
    fn memory_for_jobs_mb(&self) -> u64 {
        self.host_memory_mb / 5 * 4
    }

    /// What running jobs may have together, and the same with the reserve for tenants that have none running.
    fn capacity(&self, settings: &tuning::Queue) -> (Room, Room) {
        let free_mb = self.memory_for_jobs_mb().saturating_sub((self.sessions)() / MIB);
        let room = |cores, memory_mb| Room {
            cores,
            memory_mb: settings.memory_mb.unwrap_or(memory_mb),
            output_bytes: cores * OUTPUT_BYTES_EACH,
        };
        let reserve_mb = if settings.reserve > 0 { self.host_memory_mb / 10 } else { 0 };
        (room(settings.running, free_mb), room(settings.running + settings.reserve, free_mb + reserve_mb))
    }

    pub fn running(&self, tenant: &str) -> u64 {
        self.state().scheduler.running(Some(tenant))
    }

    pub fn unsent(self: &Arc<Self>, tenant: &str, bytes: u64) -> Unsent {
        self.state().backlog.add(tenant, bytes);
        Unsent { queue: self.clone(), tenant: tenant.to_owned(), bytes }
    }

    /// As [`Self::unsent`], once the tenant is not paused.
    pub(super) async fn unsent_in_turn(self: &Arc<Self>, tenant: &str, bytes: u64) -> Unsent {
        loop {
            self.drained(tenant).await;
            let backlog = &mut self.state().backlog;
            if !backlog.pauses(tenant) {
                backlog.add(tenant, bytes);
                return Unsent { queue: self.clone(), tenant: tenant.to_owned(), bytes };
            }
        }
    }

    pub(super) fn sent(&self, tenant: &str, bytes: u64) {
        let mut state = self.state();
        state.backlog.remove(tenant, bytes);
        state.wake();
        self.reply_sent.notify_waiters();
    }

    pub fn is_paused(&self, tenant: &str) -> bool {
        self.state().backlog.pauses(tenant)
    }

    /// Waits while the tenant is paused.
    pub async fn drained(&self, tenant: &str) {
        while let (sent, true) = (self.reply_sent.notified(), self.is_paused(tenant)) {
            sent.await;
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    fn join<'a>(&'a self, tenant: &'a str, settings: &tuning::Queue) -> Result<Waiting<'a>, Problem> {
        let mut state = self.state();
        let (own, all) = (state.waiting.get(tenant).map_or(0, BTreeSet::len) as u64, state.all_waiting());
        // A tenant with nothing waiting is never shut out by the others.
        if own >= settings.depth || (all >= settings.total_depth && own > 0) {
            let detail = format!("{own} jobs of this tenant are waiting, of {all} in all");
            return Err(Problem::new(Code::QueueFull, detail).retry_after(Duration::from_secs(1)));
        }
        state.tickets += 1;
        let ticket = state.tickets;
        state.waiting.entry(tenant.to_owned()).or_default().insert(ticket);
        Ok(Waiting { queue: self, tenant, ticket })
    }

    /// The job counts as waiting during the `pause`, too.
    async fn wait<'a>(
        &'a self,
        submission: &'a Submission,
        pause: Duration,
    ) -> Result<(Vec<Turn>, Place<'a>), Problem> {
        let waiting = self.join(submission.caller.tenant.name(), &submission.caller.config.queue)?;
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        let report = async {
            let Some(watcher) = &submission.control.watcher else { return std::future::pending().await };
            tokio::time::sleep(REPORTS[0]).await;
            loop {
                watcher.waiting(waiting.position());
                tokio::time::sleep(REPORTS[1]).await;
            }
        };
        tokio::select! {
            biased;
            admitted = self.take_place(submission, waiting.ticket) => admitted,
            never = report => never,
        }
    }

    async fn take_place<'a>(
        &'a self,
        submission: &'a Submission,
        ticket: u64,
    ) -> Result<(Vec<Turn>, Place<'a>), Problem> {
        let Submission { caller, job, .. } = submission;
        let (tenant, settings) = (caller.tenant.name(), &caller.config.queue);
        let mut turns = Vec::new();
        for account in caller.accounts() {
            turns.extend(self.turns.wait(&self.node, &account).await?);
        }
        let (waker, woken) = oneshot::channel();
        let place = {
            let (capacity, with_reserve) = self.capacity(settings);
            let mut state = self.state();
            state.scheduler.capacity = capacity;
            state.scheduler.capacity_with_reserve = with_reserve;
            let needs = Room {
                cores: job.limits.cores(),
                memory_mb: job.limits.memory_mb,
                output_bytes: 2 * job.limits.output_bytes,
            };
            state.scheduler.enqueue(tenant, ticket, needs, waker);
            state.wake();
            Place { queue: self, tenant, ticket, needs }
        };
        woken.await.map_err(|_| Problem::stopping())?;
        Ok((turns, place))
    }
}

impl State {
    fn all_waiting(&self) -> u64 {
        self.waiting.values().map(|tickets| tickets.len() as u64).sum()
    }

    fn wake(&mut self) {
        while let Some(waker) = self.scheduler.start_next(|tenant| self.backlog.pauses(tenant)) {
            // If the job is leaving, its place is about to give the room back.
            let _ = waker.send(());
        }
    }
}

#[async_trait::async_trait]
impl Around for Queue {
    async fn call(&self, submission: Arc<Submission>, next: Next) -> Outcome {
        if !submission.queues {
            self.check_open()?;
            return next.oneshot(submission).await;
        }
        let (arrived, queued_before) = (Instant::now(), submission.ledger().queued);
        let mut pause = Duration::ZERO;
        loop {
            let (turns, place) = tokio::select! {
                biased;
                () = self.closed.cancelled() => return Err(Problem::stopping()),
                () = submission.control.cancel.cancelled() => {
                    return Ok(JobResult::cancelled(submission.control.id.clone()));
                }
                admitted = self.wait(&submission, pause) => admitted?,
            };
            let queued = queued_before + arrived.elapsed();
            submission.ledger().queued = queued;
            let outcome = next.clone().oneshot(submission.clone()).await;
            drop(place);
            for turn in turns {
                turn.end().await;
            }
            match outcome {
                // It waits for its template here, where it holds no place that another job could use.
                Err(problem)
                    if problem.origin == Origin::TemplateStarting && arrived.elapsed() < TEMPLATE_WAIT =>
                {
                    pause = (arrived.elapsed() / 8).clamp(TEMPLATE_PAUSES[0], TEMPLATE_PAUSES[1]);
                }
                Err(problem) => return Err(problem),
                Ok(result) => {
                    return Ok(JobResult {
                        usage: Usage { queue_ms: Usage::ms(queued), ..result.usage },
                        ..result
                    });
                }
            }
        }
    }
}

struct Waiting<'a> {
    queue: &'a Queue,
    tenant: &'a str,
    ticket: u64,
}

impl Waiting<'_> {
    fn position(&self) -> u64 {
        self.queue.state().waiting.get(self.tenant).map_or(0, |tickets| tickets.range(..=self.ticket).count())
            as u64
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let waiting = &mut self.queue.state().waiting;
        if waiting
            .get_mut(self.tenant)
            .is_some_and(|tickets| tickets.remove(&self.ticket) && tickets.is_empty())
        {
            waiting.remove(self.tenant);
        }
    }
}

/// A job's place with the scheduler, waiting or running.
struct Place<'a> {
    queue: &'a Queue,
    tenant: &'a str,
    ticket: u64,
    needs: Room,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut state = self.queue.state();
        state.scheduler.leave(self.tenant, self.ticket, self.needs);
        state.wake();
    }
}
