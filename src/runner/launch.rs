//! Gets a job a cell, warm if it can and cold otherwise, and starts it there.

use super::client::{Client, Ticket, WarmCell};
use super::control::Control;
use super::pool::PoolKey;
use crate::job::{Code, Isolation, Job, Login, Problem, ProblemCause, Start};
use crate::memory_file::memory_file;
use crate::settings::Settings;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio_util::task::AbortOnDropHandle;
use wire::protocol::{self, CellEvent, CellRequest, CellSpec, Features, Started};
use wire::{Cause, Failure, FailureKind, Fd, Outcome};

/// A little longer than a template is given to start.
pub const TEMPLATE_WAIT: Duration = Duration::from_secs(125);
const TEMPLATE_POLL: Duration = Duration::from_millis(10);
/// A job that cannot start cold tries this many forks, since a waiting one may have been killed.
const MOST_FORKS_TRIED: u32 = 3;

/// The pool that a job can take its cell from.
pub struct WarmStart {
    pub key: PoolKey,
    pub tenant: String,
    /// Its policy lets no file be opened, so it cannot start cold.
    pub must_fork: bool,
}

pub enum Launch {
    Started(Box<RunningCell>),
    /// The job ended before it started, as a cancelled one can.
    EndedEarly(Outcome),
}

/// A cell whose command has started.
pub struct RunningCell {
    pub ticket: Ticket,
    pub pipes: Pipes,
    pub isolation: Isolation,
    /// Gets its files when it ends.
    pub output: File,
    /// Serves its egress proxy, until this is dropped.
    pub proxy_task: Option<AbortOnDropHandle<()>>,
    /// For a session's agent.
    pub oom_score_adj: Option<Fd>,
}

pub struct Pipes {
    /// For a session, the socket to its driver.
    pub stdin: OwnedFd,
    pub stdout: OwnedFd,
    pub stderr: OwnedFd,
}

pub struct Launcher<'a> {
    pub client: &'a Arc<Client>,
    pub settings: &'a Settings,
    pub job: &'a Job,
    pub control: &'a Control,
    pub is_session: bool,
    /// The name of a session's disk.
    pub disk: Option<&'a str>,
}

/// What came of starting a job in one cell. With `Ended` or `Failed`, the job never ran.
enum Attempt {
    Started(Ticket, Started),
    Ended(Outcome),
    Failed(Failure),
}

impl Launcher<'_> {
    /// `input` is the job's archive.
    pub async fn launch(&self, input: io::Result<File>, warm: Option<WarmStart>) -> Result<Launch, Problem> {
        let input = Fd::new(input.map_err(before_start)?);
        let output = Fd::new(memory_file().map_err(before_start)?);
        let mut start = Start::Warm;
        let mut attempt = None;
        if let Some(warm) = warm {
            attempt = self.try_warm(&warm, &input, &output).await?;
        }
        let attempt = match attempt {
            Some(attempt) => attempt,
            None => {
                start = Start::Cold;
                self.start_in(
                    self.client.cold_cell(self.cold_spec(), self.control.cancel.clone()),
                    &input,
                    &output,
                )
                .await?
            }
        };
        match attempt {
            Attempt::Started(ticket, started) => {
                let cell = self.connect(ticket, started, start, output).map_err(Problem::fault)?;
                Ok(Launch::Started(Box::new(cell)))
            }
            Attempt::Ended(outcome) => Ok(Launch::EndedEarly(outcome)),
            Attempt::Failed(failure) => Err(problem(failure)),
        }
    }

    /// `None` if the job should start cold instead.
    async fn try_warm(&self, warm: &WarmStart, input: &Fd, output: &Fd) -> Result<Option<Attempt>, Problem> {
        let asked = Instant::now();
        let mut forks_tried = 0;
        loop {
            match self.client.warm_cell(&warm.key, &warm.tenant, warm.must_fork, self.control.cancel.clone())
            {
                WarmCell::Taken(ticket) => {
                    forks_tried += 1;
                    let attempt = self.start_in(ticket, input, output).await?;
                    let is_final = match &attempt {
                        Attempt::Started(..) => true,
                        Attempt::Ended(outcome) => outcome.cause == Some(Cause::Cancelled) || warm.must_fork,
                        Attempt::Failed(_) => warm.must_fork && forks_tried == MOST_FORKS_TRIED,
                    };
                    if is_final {
                        return Ok(Some(attempt));
                    } else if !warm.must_fork {
                        return Ok(None);
                    }
                }
                _ if !warm.must_fork => return Ok(None),
                WarmCell::TemplateFailed(failure) => return Err(template_failed(failure)),
                WarmCell::NotYet if self.control.gives_way || asked.elapsed() >= TEMPLATE_WAIT => {
                    return Err(template_starting());
                }
                WarmCell::NotYet => tokio::time::sleep(TEMPLATE_POLL).await,
            }
        }
    }

    fn cold_spec(&self) -> CellSpec {
        CellSpec {
            generation: self.settings.generation,
            root: self.job.root().to_owned(),
            policy: self.job.policy.clone(),
            limits: self.job.limits.for_cell(),
            launch: protocol::Launch::Exec,
            features: Features {
                session: self.is_session,
                proxy: self.control.proxy.is_some(),
                stdin_file: self.job.has_stdin_file,
            },
            disk: self.disk.map(String::from),
            volumes: self.job.volumes.clone(),
            renames_user: self.job.login == Login::User,
        }
    }

    async fn start_in(&self, mut ticket: Ticket, input: &Fd, output: &Fd) -> Result<Attempt, Problem> {
        ticket.ask(CellRequest::Start {
            limits: self.job.limits.for_cell(),
            input: input.clone(),
            output: output.clone(),
        })?;
        match ticket.next().await? {
            CellEvent::Started(started) => Ok(Attempt::Started(ticket, started)),
            CellEvent::Ended(outcome) => Ok(Attempt::Ended(outcome)),
            CellEvent::Failed(failure) => Ok(Attempt::Failed(failure)),
            _ => Err(Problem::fault("the supervisor spoke out of turn")),
        }
    }

    fn connect(&self, ticket: Ticket, started: Started, start: Start, output: Fd) -> io::Result<RunningCell> {
        let Started { policy_sha256, streams, seccomp_listener } = started;
        if let (Some(listener), Some(taker)) = (seccomp_listener, &self.control.seccomp_listener) {
            // If the taker has gone, the listener closes, and the job's calls fail.
            let _ = taker.send(listener);
        }
        let mut proxy_task = None;
        if let (Some(listener), Some(proxy)) = (streams.proxy_listener, self.control.proxy.clone()) {
            let listener = listener.into_owned()?;
            proxy_task =
                Some(AbortOnDropHandle::new(tokio::spawn(async move { proxy.serve(listener).await })));
        }
        let pipes = Pipes {
            stdin: streams.stdin.into_owned()?,
            stdout: streams.stdout.into_owned()?,
            stderr: streams.stderr.into_owned()?,
        };
        let isolation = Isolation {
            policy: self.job.policy.clone(),
            policy_sha256,
            start,
            environment: self.job.environment_name().map(String::from),
            ..self.settings.isolation.clone()
        };
        Ok(RunningCell {
            ticket,
            pipes,
            isolation,
            output: output.into_owned()?,
            proxy_task,
            oom_score_adj: streams.oom_score_adj,
        })
    }
}

/// For a job that has not started.
fn problem(failure: Failure) -> Problem {
    match failure.kind {
        FailureKind::Fault => Problem::fault(failure),
        FailureKind::Shortage | FailureKind::HostOutOfMemory => Problem::shortage(failure),
    }
}

fn before_start(error: io::Error) -> Problem {
    problem(Failure::from_error(anyhow::Error::from(error).context("cannot pass the job's files").as_ref()))
}

fn template_starting() -> Problem {
    let problem = Problem::new(Code::Unavailable, "the job's template did not start in time");
    Problem { origin: ProblemCause::TemplateStarting, ..problem.retry_after(Duration::from_secs(10)) }
}

fn template_failed(failure: Failure) -> Problem {
    if failure.kind != FailureKind::Fault {
        return Problem::shortage(failure);
    }
    Problem::invalid(
        "policy",
        format_args!(
            "it lets no file be opened, so the job needs a template with its imports, and that template cannot be \
             used ({failure}); import less, or use another policy"
        ),
    )
}
