//! One cell's life, from its building to the death of its PID 1.

use super::cell::Cell;
use super::inspect::{self, Expected, OutsideView};
use super::poller::{Poller, Source, Token};
use super::refusals::Refusals;
use super::running::Running;
use super::templates::Template;
use crate::cell::messages::{BuiltCell, Ending, InitEvent, InitRequest};
use crate::failure::failure_of;
use crate::log;
use crate::sys::process::pidfd_kill;
use anyhow::{Context, Result, anyhow, bail, ensure};
use std::io;
use std::rc::Rc;
use std::time::Duration;
use wire::protocol::{CellEvent, CellRequest, Event, Id, Launch, Started};
use wire::{Cause, CellLimits, Failure, FailureKind, Fd, HostInfo, Layer, Outcome, now};

const BUILD_TIMEOUT: Duration = Duration::from_secs(30);
/// A killed cell that is still there after this long is stuck in the kernel, which the operator should know.
const DYING_WARNING: Duration = Duration::from_secs(30);

/// What a cell needs from the event loop.
pub struct LoopContext<'a> {
    pub poller: &'a Poller,
    pub host: &'a HostInfo,
    pub outside: &'a OutsideView,
    /// Those in force, or a reload's candidate's. A candidate's are never lower, and its trial jobs may need them.
    pub ceilings: &'a CellLimits,
    /// For the client.
    pub events: &'a mut Vec<Event>,
}

/// A job that has yet to start.
struct PendingJob {
    limits: CellLimits,
    input: Fd,
    output: Fd,
}

enum Stage {
    Building {
        due: Duration,
        job: Option<PendingJob>,
        /// Keeps the template alive until it has forked.
        _template: Option<Rc<Template>>,
    },
    /// It waits for a job, whose client will get this.
    Ready(Started),
    Running(Box<Running>),
    /// It has been killed, and its client has had its last event.
    Dying {
        warn_at: Option<Duration>,
    },
    Dead,
}

pub struct ManagedCell {
    id: Id,
    pub cell: Cell,
    stage: Stage,
    /// PID 1's, from its first message until its death.
    pidfd: Option<Fd>,
    /// Whether PID 1's end of the channel has closed.
    closed: bool,
    refusals: Option<Refusals>,
}

impl ManagedCell {
    /// For a cell that has just been ordered from the factory.
    pub fn new(id: Id, cell: Cell, template: Option<Rc<Template>>) -> Self {
        let stage = Stage::Building { due: now() + BUILD_TIMEOUT, job: None, _template: template };
        Self { id, cell, stage, pidfd: None, closed: false, refusals: None }
    }

    /// When [`Self::on_due`] should next be called.
    pub fn due(&self) -> Option<Duration> {
        match &self.stage {
            Stage::Building { due, .. } => Some(*due),
            Stage::Running(running) => Some(running.timer.due()),
            Stage::Dying { warn_at } => *warn_at,
            Stage::Ready(_) | Stage::Dead => None,
        }
    }

    pub fn awaits_factory(&self) -> bool {
        matches!(self.stage, Stage::Building { .. }) && self.pidfd.is_none()
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.stage, Stage::Dying { .. } | Stage::Dead)
    }

    pub fn is_dead(&self) -> bool {
        matches!(self.stage, Stage::Dead)
    }

    pub fn on_request(&mut self, request: CellRequest, context: &mut LoopContext) -> Result<()> {
        let ceilings = context.ceilings;
        let cell = &mut self.cell;
        match (request, &mut self.stage) {
            (CellRequest::Start { limits, input, output }, stage) => {
                ensure!(limits.is_within(ceilings), "the job's limits are above the ceilings");
                let job = PendingJob { limits, input, output };
                match stage {
                    Stage::Building { job: waiting @ None, .. } => *waiting = Some(job),
                    _ => self.start(job, context)?,
                }
            }
            (CellRequest::Stop, Stage::Running(running)) => running.stop(cell, Cause::Cancelled),
            (CellRequest::Stop, Stage::Building { job: Some(_), .. }) => {
                self.end_unstarted(Cause::Cancelled, context);
            }
            (CellRequest::Stop, _) => self.kill(context.poller),
            (CellRequest::Measure, Stage::Running(running)) => {
                let event = CellEvent::Measured(running.usage_so_far(cell)?);
                self.emit(event, context);
            }
            (request, Stage::Running(running)) if cell.spec.features.session => match request {
                CellRequest::BeginRun { timeout_ms, cpu_ms, memory_mb } => {
                    let timeout_ms = timeout_ms.clamp(1, ceilings.timeout_ms);
                    let cpu_ms = cpu_ms.into_iter().chain(ceilings.cpu_ms).min();
                    running
                        .begin_run(cell, CellLimits { timeout_ms, cpu_ms, memory_mb, ..cell.spec.limits })?;
                }
                CellRequest::Interrupt => running.interrupt(cell, Cause::Cancelled)?,
                CellRequest::EndRun => {
                    let was_in_run = !running.timer.is_between_runs();
                    if let Some(mut outcome) = running.end_run(cell)? {
                        if let Some(refusals) = &mut self.refusals {
                            outcome.refused = refusals.take_counts(was_in_run);
                        }
                        self.emit(CellEvent::RunEnded(outcome), context);
                    }
                }
                CellRequest::StayAwake(awake) => running.stay_awake(cell, awake)?,
                CellRequest::File(request) => cell.ask(&InitRequest::File(request))?,
                _ => bail!("the client asked out of turn"),
            },
            _ => bail!("the client asked out of turn"),
        }
        Ok(())
    }

    pub fn on_due(&mut self) -> Result<()> {
        match &mut self.stage {
            Stage::Running(running) => running.on_due(&mut self.cell)?,
            Stage::Dying { warn_at } => {
                *warn_at = None;
                log::warn(format_args!("cell {} was killed, but has not exited", self.id));
            }
            _ => bail!("the cell stopped answering"),
        }
        Ok(())
    }

    pub fn on_ready(&mut self, source: Source, is_readable: bool, context: &mut LoopContext) -> Result<()> {
        match source {
            Source::CellChannel => match self.cell.channel.try_receive() {
                Ok(event) => self.on_init_event(event, context)?,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) if error.kind() == io::ErrorKind::InvalidData => return Err(error.into()),
                Err(error) => {
                    self.await_death(context.poller);
                    return Err(error).context("the cell's first process died");
                }
            },
            Source::CellSeccomp => self.on_seccomp(is_readable, context.poller)?,
            _ => {
                if let Some(pidfd) = self.pidfd.take() {
                    context.poller.forget(&pidfd);
                }
                self.stage = Stage::Dead;
            }
        }
        Ok(())
    }

    /// Ends the cell, and tells its client why, unless it has ended already.
    pub fn fail(&mut self, error: anyhow::Error, context: &mut LoopContext) {
        if self.has_ended() {
            return self.kill(context.poller);
        }
        let (usage, is_session) = (&self.cell.cgroup, self.cell.spec.features.session);
        let is_over_own_limit = || anyhow::Ok(usage.oom_kills()? > 0 && usage.reached_memory_limit()?);
        // A memory limit too low for even the launcher is the job's doing. In a running session, an OOM kill says
        // nothing of this error, since the session may have survived it long ago.
        if !matches!(self.stage, Stage::Running(_) if is_session) && is_over_own_limit().unwrap_or(false) {
            return self.end_unstarted(Cause::MemoryLimit, context);
        }
        self.end_with(CellEvent::Failed(failure_of(error)), context);
    }

    /// Ends the cell with no word to its client. Killing PID 1 kills every process in it.
    pub fn kill(&mut self, poller: &Poller) {
        if let Some(refusals) = self.refusals.take() {
            poller.forget(&refusals.listener);
        }
        self.cell.channel.close_for_sending();
        if let Some(pidfd) = &self.pidfd {
            pidfd_kill(pidfd);
        }
        if matches!(self.stage, Stage::Running(_)) {
            self.cell.cgroup.unthrottle();
        }
        if self.closed && self.pidfd.is_none() {
            self.stage = Stage::Dead;
        } else if !self.has_ended() {
            self.stage = dying();
        }
    }

    fn end_unstarted(&mut self, cause: Cause, context: &mut LoopContext) {
        self.end_with(CellEvent::Ended(Outcome { cause: Some(cause), ..Outcome::default() }), context);
    }

    fn end_with(&mut self, event: CellEvent, context: &mut LoopContext) {
        self.emit(event, context);
        self.kill(context.poller);
    }

    fn emit(&self, event: CellEvent, context: &mut LoopContext) {
        context.events.push(Event::Cell { id: self.id, event });
    }

    fn start(&mut self, job: PendingJob, context: &mut LoopContext) -> Result<()> {
        ensure!(matches!(self.stage, Stage::Ready(_)), "the cell has a job already");
        let built = self.cell.spec.limits;
        self.cell.spec.limits = CellLimits { disk_mb: built.disk_mb, stack_mb: built.stack_mb, ..job.limits };
        self.cell.cgroup.limit(&job.limits)?;
        let running = Running::new(&self.cell, job.limits, context.host.cores)?;
        self.cell.ask(&InitRequest::Start { input: job.input, output: job.output })?;
        if let Stage::Ready(started) = std::mem::replace(&mut self.stage, Stage::Running(Box::new(running))) {
            self.emit(CellEvent::Started(started), context);
        }
        Ok(())
    }

    fn on_init_event(&mut self, event: InitEvent, context: &mut LoopContext) -> Result<()> {
        match (event, &mut self.stage) {
            (InitEvent::Born { pidfd }, _) if self.pidfd.is_none() => {
                self.pidfd = Some(pidfd);
                if self.has_ended() {
                    self.kill(context.poller);
                }
            }
            (InitEvent::Ready(built), Stage::Building { job, .. }) => {
                let job = job.take();
                self.stage = Stage::Ready(self.accept(built, context)?);
                match job {
                    Some(job) => self.start(job, context)?,
                    None => self.emit(CellEvent::Ready, context),
                }
            }
            (InitEvent::Killed, Stage::Running(_)) => self.cell.cgroup.unthrottle(),
            (InitEvent::Ended(ending), Stage::Running(_)) => self.on_ended(ending, context)?,
            (_, Stage::Dying { .. } | Stage::Dead) => {}
            (InitEvent::Failed(failure), _) => bail!(failure),
            _ => bail!("the cell reported out of turn"),
        }
        Ok(())
    }

    /// Checks a cell that says that it is ready, and starts answering its refused calls.
    fn accept(&mut self, built: BuiltCell, context: &LoopContext) -> Result<Started> {
        let is_fork = matches!(self.cell.spec.launch, Launch::Fork { .. });
        if is_fork {
            let expected = Expected {
                identity: self.cell.lease.identity,
                inside: &built.namespaces,
                outside: context.outside,
                cgroup: self.cell.cgroup.name_and_count(),
            };
            inspect::fork(&built.main, &expected).context("a template's fork is not fit for a job")?;
        }
        self.cell.main = Some(built.main);
        let confinement = self.cell.confinement()?;
        let mut for_client = None;
        if context.host.has(Layer::Seccomp) {
            let listener = built.seccomp_listener.context("the cell has no seccomp listener")?;
            if confinement.refusals.client_answers {
                for_client = Some(listener);
            } else {
                context.poller.watch(&listener, Token(Source::CellSeccomp, self.id))?;
                self.refusals = Some(Refusals::new(listener, &confinement.refusals, is_fork));
            }
        }
        Ok(Started {
            policy_sha256: confinement.sha256.clone(),
            streams: built.streams,
            seccomp_listener: for_client,
        })
    }

    fn on_ended(&mut self, ending: Ending, context: &mut LoopContext) -> Result<()> {
        let Stage::Running(running) = &mut self.stage else { return Ok(()) };
        let mut outcome = running.outcome(&self.cell, ending)?;
        if outcome.cause == Some(Cause::MemoryLimit) && !self.cell.cgroup.reached_memory_limit()? {
            let why = "the host ran out of memory, and the kernel killed the job below its own limit";
            return Err(anyhow!(Failure::new(FailureKind::HostOutOfMemory, why)));
        }
        outcome.refused = self.refusals.as_mut().map(|all| all.take_counts(true)).unwrap_or_default();
        // Its processes are dead, so there is no quota to lift.
        self.stage = dying();
        self.end_with(CellEvent::Ended(outcome), context);
        Ok(())
    }

    fn on_seccomp(&mut self, is_readable: bool, poller: &Poller) -> Result<()> {
        let Some(refusals) = &mut self.refusals else { return Ok(()) };
        if !is_readable {
            // The last process under the filter has gone.
            poller.forget(&refusals.listener);
        } else if let Some(violation) = refusals.answer(&self.cell.confinement()?.refusals)
            && let Stage::Running(running) = &mut self.stage
        {
            running.stop_for_violation(&self.cell, violation);
        }
        Ok(())
    }

    /// The channel has closed, so PID 1 is exiting. It is dead only once every other process of the cell is.
    fn await_death(&mut self, poller: &Poller) {
        poller.forget(&self.cell.channel);
        self.closed = true;
        if let Some(pidfd) = &self.pidfd
            && poller.watch(pidfd, Token(Source::CellExit, self.id)).is_err()
        {
            self.pidfd = None;
        }
    }
}

fn dying() -> Stage {
    Stage::Dying { warn_at: Some(now() + DYING_WARNING) }
}
