//! The bounded queue in which jobs wait for their tenant's turn, then for room on this host.

use super::admission::{Admission, Next};
use super::caller::Caller;
use super::concurrency::{ConcurrencyLimits, ConcurrencyPermit};
use super::scheduler::{Resources, Scheduler};
use super::submission::{JobOutcome, Submission};
use super::unsent::UnsentReplies;
use crate::config::tuning;
use crate::job::{Code, JobResult, MIB, Problem, ProblemCause, Usage};
use crate::runner::{Control, TEMPLATE_WAIT};
use crate::store::Node;
use serde::Serialize;
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

/// When a watcher is first told a waiting job's position.
const FIRST_REPORT: Duration = Duration::from_millis(20);
const REPORT_INTERVAL: Duration = Duration::from_millis(250);

/// For each job that may run at once. Jobs that may print more run fewer at a time.
const OUTPUT_BYTES_EACH: u64 = 32 * MIB;

/// The shortest and the longest pause before a job that waits for its template is tried again.
const SHORTEST_TEMPLATE_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_TEMPLATE_PAUSE: Duration = Duration::from_millis(500);

/// Gives the bytes that sessions hold, which jobs cannot have.
pub type MemoryGauge = Box<dyn Fn() -> u64 + Send + Sync>;

pub struct Queue {
    node: Arc<Node>,
    host_memory_mb: u64,
    sessions: MemoryGauge,
    concurrency: Arc<ConcurrencyLimits>,
    state: Mutex<State>,
    closed: CancellationToken,
    unsent: Arc<UnsentReplies>,
}

#[derive(Default)]
struct State {
    scheduler: Scheduler<oneshot::Sender<()>>,
    /// By tenant, the tickets of jobs that wait for the `concurrent` quota or for the scheduler.
    waiting: HashMap<String, BTreeSet<u64>>,
    tickets: u64,
}

#[derive(Serialize)]
pub struct QueueStatus {
    pub running: u64,
    pub waiting: u64,
    capacity: u64,
    depth: u64,
}

impl Queue {
    pub fn new(
        node: Arc<Node>,
        host_memory_mb: u64,
        sessions: MemoryGauge,
        unsent: Arc<UnsentReplies>,
    ) -> Arc<Self> {
        let queue = Arc::new(Self {
            node,
            host_memory_mb,
            sessions,
            concurrency: Arc::default(),
            state: Mutex::default(),
            closed: CancellationToken::new(),
            unsent,
        });
        let weak = Arc::downgrade(&queue);
        queue.unsent.when_sent(Box::new(move || {
            if let Some(queue) = weak.upgrade() {
                queue.start_what_fits(&mut queue.state());
            }
        }));
        queue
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
        let running = state.scheduler.running(None);
        let waiting = state.all_waiting();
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

    /// What jobs may have if `queue.memory_mb` is not set, before sessions' memory is taken off.
    fn memory_for_jobs_mb(&self) -> u64 {
        self.host_memory_mb / 5 * 4
    }

    /// What running jobs may have together, and the same with the reserve for tenants that have none running.
    fn capacity(&self, settings: &tuning::Queue) -> (Resources, Resources) {
        let free_mb = self.memory_for_jobs_mb().saturating_sub((self.sessions)() / MIB);
        let room = |cores, memory_mb| Resources {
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

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    fn join<'a>(&'a self, tenant: &'a str, settings: &tuning::Queue) -> Result<Waiting<'a>, Problem> {
        let mut state = self.state();
        let own = state.waiting.get(tenant).map_or(0, BTreeSet::len) as u64;
        let all = state.all_waiting();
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

    /// Runs a job once it has a place. `execute` is called again if the job gave way to wait for its template.
    pub(super) async fn around_job<'a>(
        &self,
        submission: &Submission,
        execute: impl Fn() -> Next<'a, JobResult>,
    ) -> JobOutcome {
        let Submission { admission, control, .. } = submission;
        let limits = submission.peak_limits();
        let needs = Resources {
            cores: limits.cores(),
            memory_mb: limits.memory_mb,
            output_bytes: 2 * limits.output_bytes,
        };
        let arrived = Instant::now();
        let queued_before = admission.ledger().queued;
        let mut pause = Duration::ZERO;
        loop {
            let Some(running) = self.wait(&admission.caller, control, needs, pause).await? else {
                return Ok(JobResult::cancelled(control.id.clone()));
            };
            let queued = queued_before + arrived.elapsed();
            admission.ledger().queued = queued;
            let outcome = execute().await;
            running.release().await;
            match outcome {
                // It waits for its template here, where it holds no place that another job could use.
                Err(problem)
                    if problem.origin == ProblemCause::TemplateStarting
                        && arrived.elapsed() < TEMPLATE_WAIT =>
                {
                    pause = (arrived.elapsed() / 8).clamp(SHORTEST_TEMPLATE_PAUSE, LONGEST_TEMPLATE_PAUSE);
                }
                Err(problem) => return Err(problem),
                Ok(mut result) => {
                    result.usage.queue_ms = Usage::ms(queued);
                    return Ok(result);
                }
            }
        }
    }

    /// Runs work that takes its turn but needs none of the host's cores. `None` if it is cancelled as it waits.
    pub(super) async fn around_task<T>(
        &self,
        admission: &Admission,
        control: &Control,
        next: Next<'_, T>,
    ) -> Result<Option<T>, Problem> {
        let arrived = Instant::now();
        let Some(running) =
            self.wait(&admission.caller, control, Resources::default(), Duration::ZERO).await?
        else {
            return Ok(None);
        };
        admission.ledger().queued = arrived.elapsed();
        let outcome = next.await;
        running.release().await;
        outcome.map(Some)
    }

    /// `None` if the work is cancelled first.
    async fn wait<'a>(
        &'a self,
        caller: &'a Caller,
        control: &Control,
        needs: Resources,
        pause: Duration,
    ) -> Result<Option<Running<'a>>, Problem> {
        tokio::select! {
            biased;
            () = self.closed.cancelled() => Err(Problem::stopping()),
            () = control.cancel.cancelled() => Ok(None),
            running = self.wait_in_line(caller, control, needs, pause) => running.map(Some),
        }
    }

    /// The work counts as waiting during the `pause`, too.
    async fn wait_in_line<'a>(
        &'a self,
        caller: &'a Caller,
        control: &Control,
        needs: Resources,
        pause: Duration,
    ) -> Result<Running<'a>, Problem> {
        let waiting = self.join(caller.tenant.name(), &caller.config.queue)?;
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
        let report = async {
            let Some(watcher) = &control.watcher else { return std::future::pending().await };
            tokio::time::sleep(FIRST_REPORT).await;
            loop {
                watcher.waiting(waiting.position());
                tokio::time::sleep(REPORT_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            running = self.take_place(caller, needs, waiting.ticket) => running,
            never = report => never,
        }
    }

    async fn take_place<'a>(
        &'a self,
        caller: &'a Caller,
        needs: Resources,
        ticket: u64,
    ) -> Result<Running<'a>, Problem> {
        let tenant = caller.tenant.name();
        let settings = &caller.config.queue;
        let mut permits = Vec::new();
        for account in caller.accounts() {
            permits.extend(self.concurrency.wait(&self.node, &account).await?);
        }
        let (waker, woken) = oneshot::channel();
        let place = {
            let (capacity, with_reserve) = self.capacity(settings);
            let mut state = self.state();
            state.scheduler.capacity = capacity;
            state.scheduler.capacity_with_reserve = with_reserve;
            state.scheduler.enqueue(tenant, ticket, needs, waker);
            self.start_what_fits(&mut state);
            Place { queue: self, tenant, ticket, needs }
        };
        woken.await.map_err(|_| Problem::stopping())?;
        Ok(Running { place, permits })
    }

    fn start_what_fits(&self, state: &mut State) {
        while let Some(waker) = state.scheduler.start_next(|tenant| self.unsent.is_paused(tenant)) {
            // This fails if the job has stopped waiting. Its `Place` then gives the resources back.
            let _ = waker.send(());
        }
    }
}

impl State {
    fn all_waiting(&self) -> u64 {
        self.waiting.values().map(|tickets| tickets.len() as u64).sum()
    }
}

/// What work holds while it runs.
struct Running<'a> {
    place: Place<'a>,
    permits: Vec<ConcurrencyPermit>,
}

impl Running<'_> {
    async fn release(self) {
        drop(self.place);
        for permit in self.permits {
            permit.release().await;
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
        let Some(tickets) = waiting.get_mut(self.tenant) else { return };
        tickets.remove(&self.ticket);
        if tickets.is_empty() {
            waiting.remove(self.tenant);
        }
    }
}

/// A job's place with the scheduler, waiting or running.
struct Place<'a> {
    queue: &'a Queue,
    tenant: &'a str,
    ticket: u64,
    needs: Resources,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut state = self.queue.state();
        state.scheduler.leave(self.tenant, self.ticket, self.needs);
        self.queue.start_what_fits(&mut state);
    }
}
