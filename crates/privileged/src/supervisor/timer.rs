//! The deadlines of one job, or of a session's runs, as a state machine. It is given the time and what the job
//! has used, and says what to do to the cell. It reads no clock and no file.

use std::time::Duration;
use wire::{Cause, CellLimits};

/// How often to look for an OOM kill, after which the rest of a job might wait for ever.
const WATCH_INTERVAL: Duration = Duration::from_millis(50);
/// A job that does not run takes no memory, so the interval doubles up to this while it uses no CPU time. The
/// supervisor's work then grows with the number of cores, and hardly with the number of cells.
const LONGEST_INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(2);
/// How long a stopped cell may take to report.
const STOP_GRACE: Duration = Duration::from_secs(20);
/// How long a session has to finish its run after each interrupt. It gets two, since the first may come before
/// its driver has started on the code. Then the run's processes are killed, and last the whole cell.
const INTERRUPT_GRACE: Duration = Duration::from_secs(1);
/// Runs that follow each other more closely than this are spared the freezing and thawing.
const FREEZE_AFTER: Duration = Duration::from_millis(20);
/// Whatever the client does, no cell lasts longer. A session goes on in a new cell.
const LONGEST_LIFE: Duration = Duration::from_secs(30 * 86_400);

/// What a run has used so far. `None` means that this host does not measure it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Used {
    pub cpu: Option<Duration>,
    pub cpu_wait: Option<Duration>,
    pub oom_kills: u64,
}

/// What the timer's owner must do to the cell.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub enum Action {
    Nothing,
    /// Send SIGINT, or SIGKILL, to the processes of a session's run.
    Interrupt,
    KillRun,
    /// Kill the job's processes, after which PID 1 reports.
    Stop,
    Freeze,
    Thaw,
    /// It was stopped long ago, and has not reported.
    GiveUp,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Running,
    Interrupted {
        cause: Cause,
        times: u8,
    },
    /// A session between runs.
    Idle,
    Frozen,
    Stopped(Cause),
}

pub struct Timer {
    limits: CellLimits,
    /// Waiting for a core does not count towards the timeout, until the run has taken this many timeouts in all.
    stretch: u32,
    is_session: bool,
    /// A session that is not frozen between runs.
    stays_awake: bool,
    started: Duration,
    end_of_life: Duration,
    /// As of the last check.
    cpu: Option<Duration>,
    cpu_wait: Duration,
    interval: Duration,
    phase: Phase,
    due: Duration,
}

impl Timer {
    pub fn new(limits: CellLimits, stretch: u32, is_session: bool, now: Duration) -> Self {
        let mut timer = Self {
            limits,
            stretch,
            is_session,
            stays_awake: false,
            started: now,
            end_of_life: now + LONGEST_LIFE,
            cpu: None,
            cpu_wait: Duration::ZERO,
            interval: WATCH_INTERVAL,
            phase: Phase::Running,
            due: now,
        };
        if is_session {
            timer.become_idle(now);
        } else {
            timer.schedule(now);
        }
        timer
    }

    /// When [`Self::on_due`] should next be called.
    pub fn due(&self) -> Duration {
        self.due
    }

    pub fn started(&self) -> Duration {
        self.started
    }

    /// When the run times out, unless it has waited for a core since it was last measured.
    pub fn deadline(&self) -> Duration {
        self.deadline_after(self.cpu_wait)
    }

    pub fn is_between_runs(&self) -> bool {
        matches!(self.phase, Phase::Idle | Phase::Frozen)
    }

    pub fn on_due(&mut self, now: Duration, used: &Used) -> Action {
        match self.phase {
            Phase::Stopped(_) => Action::GiveUp,
            _ if now >= self.end_of_life => self.stop(now, Cause::Timeout),
            Phase::Interrupted { cause, times: 3 } => self.stop(now, cause),
            Phase::Interrupted { cause, times } => self.send_interrupt(now, cause, times + 1),
            Phase::Idle | Phase::Frozen => {
                self.phase = Phase::Frozen;
                self.due = self.end_of_life;
                Action::Freeze
            }
            Phase::Running => match self.limit_passed(now, used) {
                Some(Cause::MemoryLimit) => self.stop(now, Cause::MemoryLimit),
                Some(cause) => self.interrupt(now, cause),
                None => {
                    self.cpu_wait = used.cpu_wait.unwrap_or_default();
                    let has_run = used.cpu.is_none() || used.cpu != self.cpu;
                    self.interval =
                        if has_run { WATCH_INTERVAL } else { LONGEST_INTERVAL.min(2 * self.interval) };
                    self.cpu = used.cpu;
                    self.schedule(now);
                    Action::Nothing
                }
            },
        }
    }

    /// Ends a session's run and tries to keep its state. Any other job is stopped.
    pub fn interrupt(&mut self, now: Duration, cause: Cause) -> Action {
        if !self.is_session {
            self.stop(now, cause)
        } else if self.phase == Phase::Running {
            self.send_interrupt(now, cause, 1)
        } else {
            Action::Nothing
        }
    }

    /// If the job is already being ended, the earlier cause stands.
    pub fn stop(&mut self, now: Duration, cause: Cause) -> Action {
        let cause = match self.phase {
            Phase::Stopped(_) => return Action::Nothing,
            Phase::Interrupted { cause: earlier, .. } => earlier,
            _ => cause,
        };
        self.phase = Phase::Stopped(cause);
        self.due = now + STOP_GRACE;
        Action::Stop
    }

    /// Starts a session's next run. It does nothing while a run is under way, so it cannot renew a deadline.
    pub fn begin_run(&mut self, now: Duration, limits: CellLimits) -> Action {
        let action = match self.phase {
            Phase::Idle => Action::Nothing,
            Phase::Frozen => Action::Thaw,
            _ => return Action::Nothing,
        };
        self.phase = Phase::Running;
        self.limits = limits;
        self.started = now;
        self.cpu_wait = Duration::ZERO;
        self.cpu = None;
        self.interval = WATCH_INTERVAL;
        self.schedule(now);
        action
    }

    /// Makes a session idle, unless it is being killed. Gives whether it did.
    pub fn end_run(&mut self, now: Duration) -> bool {
        if matches!(self.phase, Phase::Running | Phase::Interrupted { .. }) {
            self.become_idle(now);
        }
        self.is_between_runs()
    }

    pub fn stay_awake(&mut self, now: Duration, stays_awake: bool) -> Action {
        self.stays_awake = stays_awake;
        let thaws = stays_awake && self.phase == Phase::Frozen;
        if thaws || self.phase == Phase::Idle {
            self.become_idle(now);
        }
        if thaws { Action::Thaw } else { Action::Nothing }
    }

    /// Why the run that ended at the time `at` did not end by itself within its limits, if it did not.
    /// `killed` says whether its main process died of SIGKILL.
    pub fn cause(&self, at: Duration, used: &Used, killed: bool) -> Option<Cause> {
        let is_oom = used.oom_kills > 0;
        match self.phase {
            _ if is_oom && !self.is_session => Some(Cause::MemoryLimit),
            // The client stops a session whose agent has died, which may be before the kill is reported.
            Phase::Stopped(cause) if killed && (cause != Cause::Cancelled || !is_oom) => Some(cause),
            _ if is_oom && killed => Some(Cause::MemoryLimit),
            Phase::Interrupted { cause, .. } => Some(cause),
            Phase::Idle | Phase::Frozen => None,
            // It ended by itself, but perhaps only because this process was too late to stop it.
            Phase::Running | Phase::Stopped(_) => self.limit_passed(at, used),
        }
    }

    fn limit_passed(&self, at: Duration, used: &Used) -> Option<Cause> {
        let cpu_limit = self.limits.cpu_ms.map(Duration::from_millis);
        // A session outlives the loss of any process but its main one.
        if used.oom_kills > 0 && !self.is_session {
            Some(Cause::MemoryLimit)
        } else if cpu_limit.zip(used.cpu).is_some_and(|(limit, cpu)| cpu >= limit) {
            Some(Cause::CpuLimit)
        } else if at >= self.deadline_after(used.cpu_wait.unwrap_or_default()) {
            Some(Cause::Timeout)
        } else {
            None
        }
    }

    fn deadline_after(&self, cpu_wait: Duration) -> Duration {
        let timeout = Duration::from_millis(self.limits.timeout_ms);
        self.started + (timeout + cpu_wait).min(timeout * self.stretch)
    }

    fn become_idle(&mut self, now: Duration) {
        self.phase = Phase::Idle;
        self.due = if self.stays_awake { self.end_of_life } else { now + FREEZE_AFTER };
    }

    fn send_interrupt(&mut self, now: Duration, cause: Cause, times: u8) -> Action {
        self.phase = Phase::Interrupted { cause, times };
        self.due = now + INTERRUPT_GRACE;
        if times < 3 { Action::Interrupt } else { Action::KillRun }
    }

    fn schedule(&mut self, now: Duration) {
        let cpu = self.cpu.unwrap_or_default();
        // No sooner than this can the job use up its CPU time.
        let cpu_lasts = match self.limits.cpu_ms {
            Some(limit) => {
                Duration::from_millis(limit).saturating_sub(cpu)
                    / self.limits.cpu_percent.div_ceil(100) as u32
            }
            None => self.interval,
        };
        self.due = self.deadline().min(now + cpu_lasts.clamp(SHORTEST_INTERVAL, self.interval));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const LIMITS: CellLimits = CellLimits { timeout_ms: 1000, cpu_percent: 100, ..CellLimits::GREATEST };

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// Calls the timer whenever it is due, until it acts. The job waits for a core `waiting` of the time.
    fn next_action(timer: &mut Timer, waiting: f64) -> (Duration, Action) {
        loop {
            let now = timer.due();
            let waited = ms((now - timer.started()).mul_f64(waiting).as_millis() as u64);
            match timer.on_due(now, &Used { cpu_wait: Some(waited), ..Used::default() }) {
                Action::Nothing => {}
                action => return (now, action),
            }
        }
    }

    #[test]
    fn a_job_is_stopped_at_its_timeout_and_given_up_if_it_does_not_report() {
        let mut timer = Timer::new(LIMITS, 10, false, ms(0));
        assert_eq!(next_action(&mut timer, 0.0), (ms(1000), Action::Stop));
        assert_eq!(timer.cause(ms(1001), &Used::default(), true), Some(Cause::Timeout));
        assert_eq!(next_action(&mut timer, 0.0), (ms(1000) + STOP_GRACE, Action::GiveUp));
    }

    #[test]
    fn waiting_for_a_core_extends_the_deadline_up_to_the_bound() {
        let stopped_at =
            |stretch, waiting| next_action(&mut Timer::new(LIMITS, stretch, false, ms(0)), waiting).0;
        assert!(stopped_at(10, 0.75).abs_diff(ms(4000)) < ms(5));
        assert_eq!(stopped_at(10, 0.99), ms(10_000));
        assert_eq!(stopped_at(1, 0.75), ms(1000));
    }

    #[test]
    fn a_job_that_ended_by_itself_past_a_limit_is_not_ok() {
        let timer = Timer::new(CellLimits { cpu_ms: Some(100), ..LIMITS }, 10, false, ms(0));
        let cause = |at, cpu| timer.cause(ms(at), &Used { cpu: Some(ms(cpu)), ..Used::default() }, false);
        assert_eq!(cause(999, 99), None);
        assert_eq!(cause(5000, 99), Some(Cause::Timeout));
        assert_eq!(cause(999, 300), Some(Cause::CpuLimit));
    }

    #[test]
    fn a_session_is_frozen_when_idle_and_interrupted_twice_before_it_is_killed() {
        let mut timer = Timer::new(LIMITS, 10, true, ms(0));
        assert_eq!(next_action(&mut timer, 0.0), (FREEZE_AFTER, Action::Freeze));
        assert_eq!(timer.due(), LONGEST_LIFE);
        assert_eq!(timer.begin_run(ms(5000), LIMITS), Action::Thaw);
        assert_eq!(timer.begin_run(ms(5900), LIMITS), Action::Nothing);
        assert_eq!(next_action(&mut timer, 0.0), (ms(6000), Action::Interrupt));
        assert_eq!(next_action(&mut timer, 0.0), (ms(7000), Action::Interrupt));
        assert_eq!(next_action(&mut timer, 0.0), (ms(8000), Action::KillRun));
        assert_eq!(next_action(&mut timer, 0.0), (ms(9000), Action::Stop));
        assert!(!timer.end_run(ms(9001)));
    }

    #[test]
    fn a_session_that_stays_awake_is_frozen_only_once_it_stops_asking() {
        let mut timer = Timer::new(LIMITS, 10, true, ms(0));
        assert_eq!(next_action(&mut timer, 0.0).1, Action::Freeze);
        assert!(timer.end_run(ms(50)));
        assert_eq!(timer.stay_awake(ms(100), true), Action::Thaw);
        assert_eq!(timer.begin_run(ms(200), LIMITS), Action::Nothing);
        assert!(timer.end_run(ms(300)));
        assert_eq!(timer.due(), LONGEST_LIFE);
        assert_eq!(timer.stay_awake(ms(400), false), Action::Nothing);
        assert_eq!(next_action(&mut timer, 0.0), (ms(400) + FREEZE_AFTER, Action::Freeze));
    }

    #[test]
    fn an_oom_kill_ends_a_job_but_not_a_session() {
        let used = Used { oom_kills: 1, ..Used::default() };
        assert_eq!(Timer::new(LIMITS, 10, false, ms(0)).on_due(ms(50), &used), Action::Stop);
        let mut session = Timer::new(LIMITS, 10, true, ms(0));
        assert_eq!(session.begin_run(ms(0), LIMITS), Action::Nothing);
        assert_eq!(session.on_due(ms(50), &used), Action::Nothing);
        assert_eq!(session.cause(ms(60), &used, false), None);
        assert_eq!(session.cause(ms(60), &used, true), Some(Cause::MemoryLimit));
    }

    #[test]
    fn a_sleeping_job_is_checked_less_and_less_often() {
        let mut timer = Timer::new(CellLimits { timeout_ms: 60_000, ..LIMITS }, 10, false, ms(0));
        let asleep = Used { cpu: Some(ms(5)), ..Used::default() };
        let checks = std::iter::repeat_with(|| timer.on_due(timer.due(), &asleep));
        assert!(checks.take_while(|action| *action == Action::Nothing).count() < 70);
    }

    #[test]
    fn a_session_that_is_never_used_again_still_ends() {
        let mut timer = Timer::new(LIMITS, 10, true, ms(0));
        assert_eq!(next_action(&mut timer, 0.0).1, Action::Freeze);
        assert_eq!(next_action(&mut timer, 0.0), (LONGEST_LIFE, Action::Stop));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn a_job_is_stopped_between_its_timeout_and_the_bound(
            timeout_ms in 1..3000u64, stretch in 1..12u32, waiting in 0.0..1.5f64,
        ) {
            let mut timer = Timer::new(CellLimits { timeout_ms, ..LIMITS }, stretch, false, ms(0));
            let (at, action) = next_action(&mut timer, waiting);
            prop_assert_eq!(action, Action::Stop);
            prop_assert!(ms(timeout_ms) <= at && at <= ms(timeout_ms) * stretch);
        }

        #[test]
        fn whatever_a_client_asks_a_session_is_frozen_or_has_a_deadline(
            steps in prop::collection::vec((0..5u8, 0..1500u64), 0..40),
        ) {
            let mut now = ms(0);
            let mut timer = Timer::new(LIMITS, 10, true, now);
            let mut frozen = false;
            for (step, pause) in steps {
                now += ms(pause);
                let action = match step {
                    0 => timer.begin_run(now, LIMITS),
                    1 => timer.interrupt(now, Cause::Cancelled),
                    2 => timer.stop(now, Cause::Cancelled),
                    3 if timer.end_run(now) => Action::Nothing,
                    _ if timer.due() <= now => timer.on_due(now, &Used::default()),
                    _ => Action::Nothing,
                };
                frozen = action == Action::Freeze || (frozen && action != Action::Thaw);
                prop_assert!(frozen || timer.due() <= now + STOP_GRACE);
            }
        }
    }
}
