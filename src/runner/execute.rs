//! One command in one cell.

use super::client::{self, Ticket};
use super::{Control, Runner, pack, streams, verdict};
use crate::cell::Features;
use crate::job::{Code, InputFile, Isolation, Job, JobResult, Origin, OutputFile, Problem};
use crate::supervisor::protocol::{Event, Outcome, Request, WarmChoice};
use crate::sys::channel::{exactly, memory_file};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};
use tokio_util::task::AbortOnDropHandle;

/// A little longer than the supervisor gives a template to start.
pub const TEMPLATE_WAIT: Duration = Duration::from_secs(125);
const TEMPLATE_POLL: Duration = Duration::from_millis(10);

/// A result whose files are still bytes.
pub struct Ran {
    pub result: JobResult,
    pub files: Vec<InputFile>,
}

impl Ran {
    pub fn into_result(self) -> JobResult {
        let encode = |file: InputFile| OutputFile::new(file.path.as_str().to_owned(), &file.content);
        JobResult { files: self.files.into_iter().map(encode).collect(), ..self.result }
    }
}

/// A cell whose command has started.
pub(super) struct Launched {
    pub ticket: Ticket,
    pub pipes: [OwnedFd; 3],
    pub isolation: Isolation,
    /// Gets its files when it ends.
    pub output: File,
    pub _proxy: Option<AbortOnDropHandle<()>>,
}

pub(super) fn unpackable(error: io::Error) -> Problem {
    Problem::fault(format_args!("cannot pass the job's files: {error}"))
}

/// For an error before the job has started, which may be no more than a shortage of descriptors.
fn unpackable_at_start(error: io::Error) -> Problem {
    client::problem(anyhow::Error::from(error).context("cannot pass the job's files").into())
}

fn template_starting() -> Problem {
    let problem = Problem::new(Code::Unavailable, "the job's template did not start in time");
    Problem { origin: Origin::TemplateStarting, ..problem.retry_after(Duration::from_secs(10)) }
}

impl Runner {
    pub(super) async fn execute(
        &self,
        job: &Job,
        input: io::Result<File>,
        warm: Option<WarmChoice>,
        control: &Control,
    ) -> Result<Ran, Problem> {
        let (asked, id) = (Instant::now(), control.id.clone());
        let Launched { mut ticket, pipes, isolation, output, _proxy: proxy } = match self
            .launch(job, input, warm, false, control)
            .await?
        {
            Ok(launched) => launched,
            Err(outcome) => {
                return Ok(Ran {
                    result: verdict::result(id, &job.limits, outcome, Default::default(), Default::default()),
                    files: Vec::new(),
                });
            }
        };
        let start_time = asked.elapsed();
        let (captured, outcome) =
            streams::exchange(pipes, job, control.watcher.as_deref(), &mut ticket).await?;
        // First, so that a request that the job left behind cannot go out unreported.
        if let Some(proxy) = proxy {
            proxy.abort();
            let _ = proxy.await;
        }
        let network = control.gate.as_ref().map(|gate| gate.report());
        let result = JobResult {
            start_time,
            network,
            removed_files: pack::removed_files(&output).map_err(unpackable)?,
            ..verdict::result(id, &job.limits, outcome, captured, isolation)
        };
        Ok(Ran { result, files: pack::returned_files(&output).map_err(unpackable)? })
    }

    /// Gives the outcome instead if the job ended before it started, as a cancelled one can.
    pub(super) async fn launch(
        &self,
        job: &Job,
        input: io::Result<File>,
        warm: Option<WarmChoice>,
        session: bool,
        control: &Control,
    ) -> Result<Result<Launched, Outcome>, Problem> {
        let (input, output) =
            (input.map_err(unpackable_at_start)?, memory_file().map_err(unpackable_at_start)?);
        let (asked, features) = (Instant::now(), Features { session, proxy: control.gate.is_some() });
        loop {
            let mut ticket = self.client.ticket(control.cancel.clone());
            let request = Request::Run {
                job: ticket.job,
                policy: job.policy.clone(),
                limits: job.limits,
                warm: warm.clone(),
                features,
            };
            self.client.send(&request, &[input.as_fd(), output.as_fd()])?;
            match ticket.next().await? {
                (Event::Early { .. }, _) if control.gives_way || asked.elapsed() >= TEMPLATE_WAIT => {
                    return Err(template_starting());
                }
                (Event::Early { .. }, _) => tokio::time::sleep(TEMPLATE_POLL).await,
                (Event::Started { isolation, .. }, mut fds) => {
                    let served = control.gate.clone().and_then(|gate| Some((gate, fds.pop()?)));
                    let _proxy = served.map(|(gate, listener)| {
                        AbortOnDropHandle::new(tokio::spawn(async move { gate.serve(listener.into()).await }))
                    });
                    return Ok(Ok(Launched {
                        ticket,
                        pipes: exactly(fds).map_err(Problem::fault)?,
                        isolation,
                        output,
                        _proxy,
                    }));
                }
                (event, _) => return client::outcome(event).map(Err),
            }
        }
    }
}
