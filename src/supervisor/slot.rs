//! One cell's life, from its building to the death of its PID 1.

use super::protocol::{Event, Outcome, Step};
use super::refusals::Refusals;
use super::running::Running;
use crate::cell::{Cell, Failure, FailureKind, Launch, Order, Report, Site, Spec, now};
use crate::job::{Isolation, Limits, Start, Status};
use crate::sys::channel::{Channel, exactly};
use crate::sys::process::pidfd_kill;
use anyhow::{Context, Result, bail};
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::sys::socket::{Shutdown, shutdown};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::time::Duration;

const BUILD_TIMEOUT: Duration = Duration::from_secs(30);

/// Which of a cell's descriptors is ready. An epoll token is the cell's number, then this in two bits.
#[derive(Clone, Copy)]
pub enum Source {
    Channel = 1,
    Listener = 2,
    Pidfd = 3,
}

impl Source {
    pub fn token(self, cell: u64) -> u64 {
        cell << 2 | self as u64
    }

    fn event(self, cell: u64) -> EpollEvent {
        EpollEvent::new(EpollFlags::EPOLLIN, self.token(cell))
    }

    pub fn decode(token: u64) -> Option<(u64, Self)> {
        let source = [Self::Channel, Self::Listener, Self::Pidfd]
            .into_iter()
            .find(|source| *source as u64 == token & 3);
        Some((token >> 2, source?))
    }
}

/// What a slot needs from the engine.
pub struct Surroundings<'a> {
    pub epoll: &'a Epoll,
    pub site: &'a Site,
    pub isolation: &'a Isolation,
    pub events: &'a mut Vec<(Event, Vec<OwnedFd>)>,
    /// A job whose warm cell failed before it started, and that should start cold.
    pub returned: Option<Assignment>,
}

/// A job that has yet to start.
pub struct Assignment {
    pub job: u64,
    /// The cell that it gets in a cold start, with its own limits.
    pub cold: Spec,
    pub start: Start,
    /// See `queue.timeout_stretch`.
    pub stretch: u32,
    pub archives: [OwnedFd; 2],
}

enum Stage {
    Building {
        due: Duration,
        waiting: Option<Assignment>,
    },
    Ready {
        streams: Vec<OwnedFd>,
    },
    Running(Box<Running>),
    /// Answered and killed.
    Dying,
    Dead,
}

pub struct Slot {
    number: u64,
    cell: Cell,
    stage: Stage,
    pidfd: Option<OwnedFd>,
    /// Whether PID 1's end of the channel has closed.
    closed: bool,
    refusals: Option<Refusals>,
}

impl Slot {
    pub fn build(
        number: u64,
        spec: Spec,
        template: Option<&Channel>,
        site: &Site,
        epoll: &Epoll,
    ) -> Result<Self> {
        let channels = Channel::pair().context("cannot create the cell's channel")?;
        epoll.add(&channels.0, Source::Channel.event(number)).context("cannot watch the cell's channel")?;
        let cell = site.build(number, spec, template, channels)?;
        let stage = Stage::Building { due: now() + BUILD_TIMEOUT, waiting: None };
        Ok(Self { number, cell, stage, pidfd: None, closed: false, refusals: None })
    }

    pub fn job(&self) -> Option<u64> {
        match &self.stage {
            Stage::Building { waiting, .. } => waiting.as_ref().map(|assignment| assignment.job),
            Stage::Running(running) => Some(running.job),
            _ => None,
        }
    }

    pub fn due(&self) -> Option<Duration> {
        match &self.stage {
            Stage::Building { due, .. } => Some(*due),
            Stage::Running(running) => running.due(),
            _ => None,
        }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.stage, Stage::Ready { .. })
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.stage, Stage::Dying | Stage::Dead)
    }

    pub fn is_dead(&self) -> bool {
        matches!(self.stage, Stage::Dead)
    }

    /// Starts the job now, or as soon as the cell is ready.
    pub fn assign(&mut self, assignment: Assignment, around: &mut Surroundings) {
        if let Stage::Building { waiting, .. } = &mut self.stage {
            *waiting = Some(assignment);
            return;
        }
        if let Err(error) = self.start(&assignment, around) {
            self.stage = Stage::Building { due: now(), waiting: Some(assignment) };
            self.fail(error, around);
        }
    }

    fn start(&mut self, assignment: &Assignment, around: &mut Surroundings) -> Result<()> {
        let Assignment { job, cold: Spec { limits, .. }, start, stretch, ref archives } = *assignment;
        let Stage::Ready { streams } = &mut self.stage else { bail!("the cell is not ready") };
        self.cell.cgroup.limit(&limits)?;
        let running = Running::new(job, limits, stretch, &self.cell)?;
        self.cell
            .channel
            .try_send(&Order::Start, &archives.each_ref().map(AsFd::as_fd))
            .context("the cell died")?;
        let confinement = &self.cell.spec.confinement;
        let isolation = Isolation {
            policy: confinement.policy.name.clone(),
            policy_sha256: confinement.sha256.clone(),
            start,
            ..around.isolation.clone()
        };
        around.events.push((Event::Started { job, isolation }, std::mem::take(streams)));
        self.stage = Stage::Running(Box::new(running));
        Ok(())
    }

    pub fn cancel(&mut self, around: &mut Surroundings) {
        if let Stage::Running(running) = &mut self.stage {
            running.stop(&self.cell, Status::Cancelled);
        } else if let Some(job) = self.job() {
            let outcome = Outcome { cause: Some(Status::Cancelled), ..Outcome::default() };
            around.events.push((Event::Ended { job, outcome }, vec![]));
            self.kill(around.epoll);
        }
    }

    pub fn step(&mut self, step: Step, fds: &[OwnedFd], ceilings: &Limits, around: &mut Surroundings) {
        let (Stage::Running(running), cell) = (&mut self.stage, &mut self.cell) else { return };
        let pass_on = |cell: &Cell, order| {
            cell.channel
                .try_send(&order, &fds.iter().map(AsFd::as_fd).collect::<Vec<_>>())
                .context("the cell died")
        };
        let done = match step {
            Step::Measure => running
                .usage_so_far(cell)
                .map(|outcome| around.events.push((Event::Measured { job: running.job, outcome }, vec![]))),
            _ if !cell.spec.features.session => Err(anyhow::anyhow!("the job is no session")),
            Step::Begin { timeout_ms, cpu_ms, memory_mb } => {
                let run = Limits { timeout_ms, cpu_ms, ..cell.spec.limits }.clamped(ceilings);
                let limits =
                    Limits { timeout_ms: run.timeout_ms, cpu_ms: run.cpu_ms, memory_mb, ..cell.spec.limits };
                running.begin_run(cell, limits)
            }
            Step::Interrupt => running.interrupt(cell, Status::Cancelled),
            Step::Finish => pass_on(cell, Order::Collect),
            Step::File(operation) => pass_on(cell, Order::File(operation)),
        };
        done.unwrap_or_else(|error| self.fail(error, around));
    }

    pub fn on_due(&mut self, around: &mut Surroundings) {
        let checked = match &mut self.stage {
            Stage::Running(running) => running.on_due(&mut self.cell),
            _ => Err(anyhow::anyhow!("the cell stopped answering")),
        };
        if let Err(error) = checked {
            self.fail(error, around);
        }
    }

    pub fn on_ready(&mut self, source: Source, flags: EpollFlags, around: &mut Surroundings) {
        match source {
            Source::Channel => self.read_report(around).unwrap_or_else(|error| self.fail(error, around)),
            Source::Listener if flags.contains(EpollFlags::EPOLLIN) => self.answer_refusal(),
            Source::Listener => self.refusals.iter().for_each(|refusals| forget(around.epoll, refusals)),
            Source::Pidfd => {
                self.pidfd.take().inspect(|pidfd| forget(around.epoll, pidfd));
                self.stage = Stage::Dead;
            }
        }
    }

    fn read_report(&mut self, around: &mut Surroundings) -> Result<()> {
        let (report, mut fds) = match self.cell.channel.try_receive() {
            Ok(message) => message,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(()),
            Err(error) => {
                self.await_death(around.epoll);
                return Err(error).context("the cell's first process died");
            }
        };
        match (report, &mut self.stage) {
            (Report::Born, stage) if self.pidfd.is_none() => {
                let [pidfd] = exactly(fds)?;
                if matches!(stage, Stage::Dying) {
                    pidfd_kill(&pidfd)?;
                }
                self.pidfd = Some(pidfd);
            }
            (Report::Ready { namespaces }, Stage::Building { waiting, .. }) => {
                let forked = matches!(self.cell.spec.launch, Launch::Fork);
                if forked {
                    around.site.check_fork(
                        &self.cell,
                        &fds.pop().context("the fork has no pidfd")?,
                        &namespaces,
                    )?;
                }
                if around.isolation.seccomp {
                    let listener = fds.pop().context("the cell has no seccomp listener")?;
                    around.epoll.add(&listener, Source::Listener.event(self.number))?;
                    self.refusals = Some(Refusals::new(listener, &self.cell.spec.confinement.policy, forked));
                }
                let streams = fds;
                let waiting = waiting.take();
                self.stage = Stage::Ready { streams };
                waiting.into_iter().for_each(|assignment| self.assign(assignment, around));
            }
            (Report::Ended(ending), Stage::Running(running)) => {
                let heard = self.refusals.as_mut().map(Refusals::take).unwrap_or_default();
                let outcome = running.outcome(&self.cell, ending, heard)?;
                if outcome.cause == Some(Status::MemoryLimit) && !self.cell.cgroup.reached_memory_limit()? {
                    let why = "the host ran out of memory, and the kernel killed the job below its own limit";
                    bail!(Failure::new(FailureKind::HostOutOfMemory, why));
                }
                around.events.push((Event::Ended { job: running.job, outcome }, vec![]));
                self.stage = Stage::Dying;
                self.kill(around.epoll);
            }
            (Report::Collected { complete, at, disk }, Stage::Running(running)) => {
                if let Some(mut outcome) = running.end_run(&self.cell, at, disk)? {
                    outcome.files_truncated = !complete;
                    outcome.denied = self.refusals.as_mut().map(Refusals::take).unwrap_or_default().denied;
                    around.events.push((Event::Finished { job: running.job, outcome }, vec![]));
                }
            }
            (Report::File { errno, disk }, Stage::Running(running)) => {
                around.events.push((Event::File { job: running.job, errno, disk }, fds))
            }
            (_, Stage::Dying | Stage::Dead) => {}
            (Report::Failed(error), _) => bail!(error),
            _ => bail!("the cell reported out of turn"),
        }
        Ok(())
    }

    /// The channel has closed. PID 1 is dead only once every other process of the cell is.
    fn await_death(&mut self, epoll: &Epoll) {
        forget(epoll, &self.cell.channel);
        self.closed = true;
        if self
            .pidfd
            .as_ref()
            .is_some_and(|pidfd| epoll.add(pidfd, Source::Pidfd.event(self.number)).is_err())
        {
            self.pidfd = None;
        }
    }

    fn answer_refusal(&mut self) {
        let violation =
            self.refusals.as_mut().and_then(|refusals| refusals.answer(&self.cell.spec.confinement));
        if let (Some(what), Stage::Running(running)) = (violation, &mut self.stage) {
            running.stop_for_violation(&self.cell, what);
        }
    }

    fn fail(&mut self, error: anyhow::Error, around: &mut Surroundings) {
        let mut failure = Failure::from(error);
        // A shortage means that the job may be sent again, which is not so once it has started.
        if failure.kind == FailureKind::Shortage && matches!(self.stage, Stage::Running(_)) {
            failure.kind = FailureKind::Fault;
        }
        if let Stage::Building { waiting, .. } = &mut self.stage {
            around.returned = waiting.take_if(|assignment| assignment.start == Start::Warm);
        }
        let cgroup = &self.cell.cgroup;
        let over_own_limit = || anyhow::Ok(cgroup.ran_out_of_memory()? && cgroup.reached_memory_limit()?);
        match self.job() {
            // A limit too low for even the launcher is the job's doing.
            Some(job) if over_own_limit().unwrap_or(false) => {
                let outcome = Outcome { cause: Some(Status::MemoryLimit), ..Outcome::default() };
                around.events.push((Event::Ended { job, outcome }, vec![]));
            }
            Some(job) => around.events.push((Event::Failed { job, failure }, vec![])),
            None if !self.has_ended() => {
                tracing::warn!("a cell failed: {failure}")
            }
            None => {}
        }
        self.kill(around.epoll);
    }

    /// Ends the cell without an answer to its job. Killing PID 1 kills every process in it.
    pub fn kill(&mut self, epoll: &Epoll) {
        if matches!(self.stage, Stage::Running(_)) {
            self.cell.cgroup.unthrottle();
        }
        self.refusals.take().inspect(|refusals| forget(epoll, refusals));
        // Either fails only if PID 1 is gone already.
        let _ = shutdown(self.cell.channel.as_raw_fd(), Shutdown::Write);
        let _ = self.pidfd.as_ref().map(pidfd_kill);
        self.stage = if self.closed && self.pidfd.is_none() { Stage::Dead } else { Stage::Dying };
    }
}

/// Closing is not enough: a child that was just forked may hold a copy, which keeps it registered.
fn forget(epoll: &Epoll, fd: impl AsFd) {
    let _ = epoll.delete(fd);
}
