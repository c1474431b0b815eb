//! A job in its cell: measures it, does what its [`Timer`] says, and gathers the evidence on how it ended.
//! A session is a job with many runs.

use super::cell::Cell;
use super::meter::{Meter, SAMPLE_INTERVAL};
use super::timer::{Action, Timer, Used};
use crate::cell::messages::{Ending, InitRequest};
use anyhow::{Result, bail};
use std::time::Duration;
use wire::protocol::{Awake, FULL_CPU_WEIGHT};
use wire::{Cause, CellLimits, Exit, MIB, Outcome, Violation, now};

/// A session's memory limit is never set closer than this to what it holds, so that it can still free some.
const LEAST_HEADROOM_MB: u64 = 4;
/// What a frozen session may grow by. Its processes stop a moment after the limit is lowered.
const FROZEN_HEADROOM_MB: u64 = 16;

pub struct Running {
    /// Those of the job, or of a session's latest run.
    limits: CellLimits,
    pub timer: Timer,
    meter: Meter,
    /// How many cores it could keep busy on an idle host.
    cores: f64,
    violation: Option<Violation>,
    /// What a session may use between runs, if it is not frozen then.
    awake: Option<Awake>,
}

impl Running {
    pub fn new(cell: &Cell, limits: CellLimits, host_cores: u64) -> Result<Self> {
        let now = now();
        let cores = (limits.cpu_percent as f64 / 100.0).min(host_cores as f64);
        let meter = Meter::start(&cell.cgroup, cores, now)?;
        let timer = Timer::new(limits, cell.catalog.timeout_stretch, cell.spec.features.session, now);
        Ok(Self { limits, timer, meter, cores, violation: None, awake: None })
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
    pub fn interrupt(&mut self, cell: &mut Cell, cause: Cause) -> Result<()> {
        let action = self.timer.interrupt(now(), cause);
        self.perform(action, cell)
    }

    pub fn stop(&mut self, cell: &Cell, cause: Cause) {
        if self.timer.stop(now(), cause) == Action::Stop {
            cell.kill_job();
        }
    }

    pub fn stop_for_violation(&mut self, cell: &Cell, violation: Violation) {
        self.violation.get_or_insert(violation);
        self.stop(cell, Cause::Violation(violation));
    }

    /// Starts a session's next run.
    pub fn begin_run(&mut self, cell: &mut Cell, limits: CellLimits) -> Result<()> {
        if !self.timer.is_between_runs() {
            return Ok(());
        }
        self.apply(cell, limits, FULL_CPU_WEIGHT)?;
        let now = now();
        self.meter.begin_run(&cell.cgroup, self.cores, now)?;
        let action = self.timer.begin_run(now, limits);
        self.perform(action, cell)
    }

    pub fn stay_awake(&mut self, cell: &mut Cell, awake: Option<Awake>) -> Result<()> {
        self.awake = awake;
        self.apply_awake(cell)?;
        let action = self.timer.stay_awake(now(), awake.is_some());
        self.perform(action, cell)
    }

    fn apply_awake(&mut self, cell: &mut Cell) -> Result<()> {
        match self.awake {
            Some(Awake { memory_mb, cpu_weight }) if self.timer.is_between_runs() => {
                self.apply(cell, CellLimits { memory_mb, ..cell.spec.limits }, cpu_weight)
            }
            _ => Ok(()),
        }
    }

    fn apply(&mut self, cell: &mut Cell, mut limits: CellLimits, cpu_weight: u64) -> Result<()> {
        if limits.memory_mb < cell.spec.limits.memory_mb {
            // The kernel reclaims in the process that lowers a limit, and a disk's pages may need writing first.
            let (cgroup, has_disk) = (&cell.cgroup, cell.spec.disk.is_some());
            let floor = if has_disk { cgroup.memory_used_bytes()? } else { cgroup.memory_held_bytes()? };
            limits.memory_mb = limits.memory_mb.max(floor.unwrap_or(0).div_ceil(MIB) + LEAST_HEADROOM_MB);
        }
        limits.memory_mb = limits.memory_mb.min(cell.spec.limits.memory_mb);
        self.limits = limits;
        cell.cgroup.limit(&limits)?;
        Ok(cell.cgroup.set_cpu_weight(cpu_weight)?)
    }

    /// Ends a session's run, and gives what it has used since the last call. `None` if the session is being killed,
    /// which will be reported instead.
    pub fn end_run(&mut self, cell: &mut Cell) -> Result<Option<Outcome>> {
        let (now, usage) = (now(), &cell.cgroup);
        let used = self.meter.read(usage, now, Duration::ZERO)?;
        let cause = self.timer.cause(now, &used, false);
        if !self.timer.end_run(now) {
            return Ok(None);
        }
        self.meter.end_run(&used);
        let outcome = Outcome {
            cause,
            lost_a_process: used.oom_kills > 0 && usage.reached_memory_limit()?,
            ran_out_of_processes: self.meter.ran_out_of_processes(usage)?,
            memory_held_bytes: usage.memory_held_bytes()?,
            tasks: usage.tasks()?,
            ..self.describe(cell, now, &used)
        };
        self.apply_awake(cell)?;
        Ok(Some(outcome))
    }

    pub fn usage_so_far(&mut self, cell: &Cell) -> Result<Outcome> {
        let now = now();
        let used = self.meter.read(&cell.cgroup, now, SAMPLE_INTERVAL)?;
        Ok(self.describe(cell, now, &used))
    }

    pub fn outcome(&mut self, cell: &Cell, ending: Ending) -> Result<Outcome> {
        let used = self.meter.read_final(&cell.cgroup, ending.at, ending.main_thread)?;
        let cause = match self.violation {
            Some(violation) => Some(Cause::Violation(violation)),
            None => self.timer.cause(ending.at, &used, ending.exit == Exit::Signal(libc::SIGKILL)),
        };
        let failed = cause.is_some() || ending.exit != Exit::Code(0);
        Ok(Outcome {
            exit: Some(ending.exit),
            cause,
            ran_out_of_processes: failed && self.meter.ran_out_of_processes(&cell.cgroup)?,
            disk: ending.disk,
            files_truncated: ending.files_truncated,
            ..self.describe(cell, ending.at, &used)
        })
    }

    fn describe(&self, cell: &Cell, at: Duration, used: &Used) -> Outcome {
        Outcome {
            wall: at.saturating_sub(self.timer.started()),
            cpu: used.cpu,
            cpu_wait: used.cpu_wait,
            memory_peak_bytes: cell.cgroup.memory_peak_bytes(),
            ..Outcome::default()
        }
    }

    fn perform(&self, action: Action, cell: &mut Cell) -> Result<()> {
        match action {
            Action::Nothing => {}
            Action::Interrupt => cell.ask(&InitRequest::Interrupt)?,
            Action::KillRun => cell.ask(&InitRequest::KillRun)?,
            Action::Stop => cell.kill_job(),
            Action::Freeze => self.freeze(cell)?,
            Action::Thaw => cell.ask(&InitRequest::Thaw)?,
            Action::GiveUp => bail!("the cell stopped answering"),
        }
        Ok(())
    }

    /// Freezes with SIGSTOP, which unlike the v1 freezer leaves the processes killable if the supervisor dies.
    /// A process that has arranged for a SIGCONT gets 1% of a core, charged to its next run, and next to no
    /// more memory.
    fn freeze(&self, cell: &mut Cell) -> Result<()> {
        cell.ask(&InitRequest::Freeze)?;
        let mut frozen = CellLimits { cpu_percent: 1, ..self.limits };
        cell.cgroup.limit(&frozen)?;
        if let Some(bytes) = cell.cgroup.memory_used_bytes()? {
            frozen.memory_mb = frozen.memory_mb.min(bytes.div_ceil(MIB) + FROZEN_HEADROOM_MB);
        }
        cell.cgroup.limit(&frozen)
    }
}
