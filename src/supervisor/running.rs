//! A job in its cell: measures it, does what its [`Timer`] says, and gathers the evidence on how it ended.
//! A session is a job with many runs.

use super::meter::{Meter, SAMPLE_INTERVAL};
use super::protocol::Outcome;
use super::refusals::Heard;
use super::timer::{Action, Timer, Used};
use crate::cell::{Cell, DiskUsage, Ending, Exit, Order, now};
use crate::job::{Limits, MIB, Status};
use anyhow::{Result, bail};
use std::time::Duration;

/// A session's memory limit is never set closer than this to what it holds, so that it can still free some.
const LEAST_HEADROOM_MB: u64 = 4;
/// What a frozen session may grow by. Its processes stop a moment after the limit is lowered.
const FROZEN_HEADROOM_MB: u64 = 16;

pub struct Running {
    pub job: u64,
    /// Those of the job, or of a session's latest run.
    limits: Limits,
    timer: Timer,
    meter: Meter,
    violation: Option<String>,
}

impl Running {
    pub fn new(job: u64, limits: Limits, stretch: u32, cell: &Cell) -> Result<Self> {
        let now = now();
        let meter = Meter::start(&cell.cgroup, &limits, now)?;
        let timer = Timer::new(limits, stretch, cell.spec.features.session, now);
        Ok(Self { job, limits, timer, meter, violation: None })
    }

    /// When [`Self::on_due`] should next be called.
    pub fn due(&self) -> Option<Duration> {
        self.timer.due()
    }

    pub fn on_due(&mut self, cell: &mut Cell) -> Result<()> {
        let now = now();
        // A job is timed out only on a fresh measure of its wait for a core.
        let max_age = if now >= self.timer.deadline() { Duration::ZERO } else { SAMPLE_INTERVAL };
        let used = self.meter.read(&cell.cgroup, now, max_age)?;
        let action = self.timer.on_due(now, &used);
        self.perform(action, cell)
    }

    /// Ends a session's run and tries to keep its state. Any other job is stopped.
    pub fn interrupt(&mut self, cell: &mut Cell, cause: Status) -> Result<()> {
        let action = self.timer.interrupt(now(), cause);
        self.perform(action, cell)
    }

    pub fn stop(&mut self, cell: &Cell, cause: Status) {
        if self.timer.stop(now(), cause) == Action::Stop {
            stop(cell);
        }
    }

    pub fn stop_for_violation(&mut self, cell: &Cell, what: String) {
        self.violation.get_or_insert(what);
        self.stop(cell, Status::PolicyViolation);
    }

    /// Starts a session's next run.
    pub fn begin_run(&mut self, cell: &mut Cell, mut limits: Limits) -> Result<()> {
        if !self.timer.is_between_runs() {
            return Ok(());
        }
        if limits.memory_mb < cell.spec.limits.memory_mb {
            let held_mb = cell.cgroup.memory_held_bytes()?.unwrap_or(0).div_ceil(MIB);
            limits.memory_mb = limits.memory_mb.max(held_mb + LEAST_HEADROOM_MB);
        }
        limits.memory_mb = limits.memory_mb.min(cell.spec.limits.memory_mb);
        cell.cgroup.limit(&limits)?;
        let now = now();
        self.limits = limits;
        self.meter.begin_run(&cell.cgroup, &limits, now)?;
        let action = self.timer.begin_run(now, limits);
        self.perform(action, cell)
    }

    /// Ends a session's run. `None` if the session is being killed, which will be reported instead.
    pub fn end_run(&mut self, cell: &Cell, ended: Duration, disk: DiskUsage) -> Result<Option<Outcome>> {
        let used = self.meter.read(&cell.cgroup, now(), Duration::ZERO)?;
        if used.out_of_memory {
            self.stop(cell, Status::MemoryLimit);
        }
        let cause = self.timer.cause(ended, &used, false);
        if !self.timer.end_run(now()) {
            return Ok(None);
        }
        self.meter.end_run(&used);
        Ok(Some(Outcome {
            cause,
            disk,
            ran_out_of_processes: self.meter.ran_out_of_processes(&cell.cgroup)?,
            memory_held_bytes: cell.cgroup.memory_held_bytes()?,
            ..self.describe(cell, ended, &used)
        }))
    }

    pub fn usage_so_far(&mut self, cell: &Cell) -> Result<Outcome> {
        let now = now();
        let used = self.meter.read(&cell.cgroup, now, SAMPLE_INTERVAL)?;
        Ok(self.describe(cell, now, &used))
    }

    pub fn outcome(&mut self, cell: &Cell, ending: Ending, heard: Heard) -> Result<Outcome> {
        let used = self.meter.read_final(&cell.cgroup, ending.at, ending.main_thread)?;
        let cause = match self.violation {
            Some(_) => Some(Status::PolicyViolation),
            None => self.timer.cause(ending.at, &used, ending.stopped),
        };
        let failed = cause.is_some() || ending.exit != Exit::Code(0);
        Ok(Outcome {
            exit: Some(ending.exit),
            cause,
            ran_out_of_processes: failed && self.meter.ran_out_of_processes(&cell.cgroup)?,
            disk: ending.disk,
            violation: self.violation.clone(),
            denied: heard.denied,
            calls_made: heard.calls_made,
            files_truncated: ending.files_truncated,
            ..self.describe(cell, ending.at, &used)
        })
    }

    fn describe(&self, cell: &Cell, at: Duration, used: &Used) -> Outcome {
        Outcome {
            wall: at.saturating_sub(self.timer.started()),
            cpu: used.cpu,
            cpu_wait: used.cpu_wait,
            starved: self.timer.was_starved(at, used),
            memory_peak_bytes: cell.cgroup.memory_peak_bytes(),
            ..Outcome::default()
        }
    }

    fn perform(&self, action: Action, cell: &mut Cell) -> Result<()> {
        match action {
            Action::Nothing => {}
            Action::Interrupt => order(cell, &Order::Interrupt),
            Action::Stop => stop(cell),
            Action::Freeze => self.freeze(cell)?,
            Action::Thaw => order(cell, &Order::Thaw),
            Action::GiveUp => bail!("the cell stopped answering"),
        }
        Ok(())
    }

    /// Freezes with SIGSTOP, which unlike the v1 freezer leaves the processes killable if the supervisor dies.
    /// A process that has arranged for a SIGCONT gets 1% of a core, charged to its next run, and next to no
    /// more memory.
    fn freeze(&self, cell: &mut Cell) -> Result<()> {
        order(cell, &Order::Freeze);
        let mut frozen = Limits { cpu_percent: 1, ..self.limits };
        cell.cgroup.limit(&frozen)?;
        if let Some(bytes) = cell.cgroup.memory_used_bytes()? {
            frozen.memory_mb = frozen.memory_mb.min(bytes.div_ceil(MIB) + FROZEN_HEADROOM_MB);
        }
        cell.cgroup.limit(&frozen)
    }
}

fn stop(cell: &Cell) {
    order(cell, &Order::Stop);
    cell.cgroup.unthrottle();
}

fn order(cell: &Cell, order: &Order) {
    // If PID 1 is gone, its channel is about to say so.
    let _ = cell.channel.try_send(order, &[]);
}
