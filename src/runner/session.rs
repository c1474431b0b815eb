//! A cell whose interpreter takes one piece of code after another.
//!
//! Its descriptor 3 is a socket to the runtime's driver. A request is code and a NUL; the reply is a line of JSON.
//! The code can tamper with the driver, so a reply says only what the code could have printed anyway. Limits
//! and their causes still come from the supervisor.

use super::client::{self, Ticket};
use super::control::{Control, EgressProxy};
use super::execute::Cells;
use super::launch::{Launch, Pipes, RunningCell};
use super::outputs::Outputs;
use super::pack::{self, Ran, unpackable};
use super::verdict;
use crate::init::FileOperation;
use crate::job::{
    Code, Image, InputFile, Isolation, Job, JobResult, Limits, MIB, Problem, Status, WorkPath, quoted,
};
use nix::errno::Errno;
use serde::Deserialize;
use std::fs::File;
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio_util::task::AbortOnDropHandle;
use wire::channel::memory_file;
use wire::protocol::{CellEvent, CellRequest, FileReply};
use wire::{DiskUsage, Exit, Fd, Outcome};

const MAX_REPLY_BYTES: usize = 32 << 20;
const START_TIMEOUT_MS: u64 = 30_000;

/// Dropping it ends the cell.
pub struct Session {
    cells: Cells,
    /// Its language, limits, policy and network.
    job: Job,
    tenant: String,
    ticket: Ticket,
    driver: UnixStream,
    outputs: Outputs,
    isolation: Isolation,
    proxy: Option<Arc<dyn EgressProxy>>,
    /// Gets the whole work folder when the cell ends.
    remains: File,
    ended: bool,
    /// What its cgroup held after the last run.
    cgroup_bytes: u64,
    /// Given and uploaded files. The kernel charges them to the daemon, which wrote them, and not to the cgroup.
    uploaded_bytes: u64,
    _proxy_task: Option<AbortOnDropHandle<()>>,
}

#[derive(Default, Deserialize)]
struct DriverReply {
    exit_code: Option<i32>,
    value: Option<String>,
    images: Option<Vec<Image>>,
}

/// What came of giving the driver a piece of code.
enum Answer {
    Replied(DriverReply),
    CellEnded(CellEvent),
}

fn too_little_memory() -> Problem {
    Problem::invalid("limits.memory_mb", "is too low for a session to start")
}

impl Session {
    pub(super) async fn open(
        cells: &Cells,
        job: &Job,
        tenant: &str,
        proxy: Option<Arc<dyn EgressProxy>>,
        memory_bytes: u64,
    ) -> Result<Self, Problem> {
        let runtime = cells.settings.runtimes.get(&job.language)?;
        let archive = pack::archive(job, runtime, None, &runtime.session_command(&job.limits));
        let control = Control { tenant: Some(tenant.to_owned()), proxy: proxy.clone(), ..Control::default() };
        let warm = super::warm::start_for_session(cells, job, runtime, tenant);
        let Launch::Started(cell) = cells.launcher(job, &control, true).launch(archive, warm).await? else {
            return Err(too_little_memory());
        };
        let RunningCell {
            ticket,
            pipes: Pipes { stdin: driver, stdout, stderr },
            isolation,
            output,
            proxy_task,
        } = *cell;
        let driver = std::os::unix::net::UnixStream::from(driver);
        let driver = driver
            .set_nonblocking(true)
            .and_then(|()| UnixStream::from_std(driver))
            .map_err(Problem::fault)?;
        let mut session = Session {
            cells: cells.clone(),
            job: job.without_files(),
            tenant: tenant.to_owned(),
            ticket,
            driver,
            outputs: Outputs::new(stdout, stderr)?,
            isolation,
            proxy,
            remains: output,
            ended: false,
            cgroup_bytes: 0,
            uploaded_bytes: 0,
            _proxy_task: proxy_task,
        };
        session.await_driver(&job.limits, memory_bytes).await?;
        // Counted only now, so that a session whose files fill its limit can still start, and remove some.
        session.add_uploaded(job.files.iter().map(|file| file.content.len() as u64).sum());
        Ok(session)
    }

    /// An empty run, so that the first real one neither pays for the start nor returns the files that were given.
    async fn await_driver(&mut self, limits: &Limits, memory_bytes: u64) -> Result<(), Problem> {
        let limits = Limits { timeout_ms: START_TIMEOUT_MS, cpu_ms: None, output_bytes: 4096, ..*limits };
        let result = self.run(b"", &limits, memory_bytes, &Control::default()).await?;
        match result.status {
            _ if !self.ended => Ok(()),
            Status::MemoryLimit => Err(too_little_memory()),
            Status::Timeout => {
                Err(Problem::new(Code::Unavailable, "the session's interpreter did not start in time"))
            }
            _ => Err(Problem::invalid(
                "limits",
                format_args!(
                    "with these, this policy and this env, the interpreter ended as it started: {}",
                    quoted(result.stderr.trim())
                ),
            )),
        }
    }

    /// Once it has, [`Self::into_files`] gives what it left.
    pub fn has_ended(&mut self) -> bool {
        self.ended |= self.ticket.has_unread_event();
        self.ended
    }

    pub fn into_files(self) -> Vec<InputFile> {
        pack::returned_files(&self.remains).unwrap_or_default()
    }

    /// The memory that it holds, as of its last run or file operation.
    pub fn held_bytes(&self) -> u64 {
        self.cgroup_bytes + self.uploaded_bytes
    }

    /// Call it after writing to the file of [`FileOperation::BeginUpload`].
    pub fn add_uploaded(&mut self, bytes: u64) {
        self.uploaded_bytes += bytes;
    }

    /// Nothing tells when the code removes an uploaded file, but no more can be left than the disk holds.
    fn note_disk(&mut self, disk: DiskUsage) {
        self.uploaded_bytes = self.uploaded_bytes.min(disk.used_bytes);
    }

    /// Of `limits`, the time, CPU time and output are this run's. The session may grow to `memory_bytes`, or to
    /// its own limit if that is less. The code must hold no NUL.
    pub async fn run(
        &mut self,
        code: &[u8],
        limits: &Limits,
        memory_bytes: u64,
        control: &Control,
    ) -> Result<JobResult, Problem> {
        super::warm::learn_from_run(&self.cells, &self.job, &self.tenant, code)?;
        // Stays set on any early return, since the driver's state is then unknown.
        self.ended = true;
        let allowed_mb = limits.memory_mb.min(memory_bytes / MIB);
        let memory_mb = allowed_mb.saturating_sub(self.uploaded_bytes / MIB);
        self.ticket.ask(CellRequest::BeginRun {
            timeout_ms: limits.timeout_ms,
            cpu_ms: limits.cpu_ms,
            memory_mb,
        })?;
        let changed = Fd::new(memory_file().map_err(unpackable)?);
        let (reply, event) = match self.converse(code, limits, control).await? {
            Answer::Replied(reply) => {
                self.ticket.ask(CellRequest::EndRun { output: changed.clone() })?;
                (reply, self.ticket.next().await?)
            }
            Answer::CellEnded(event) => (DriverReply::default(), event),
        };
        let outcome = match event {
            CellEvent::RunEnded(outcome) => {
                self.ended = false;
                // Without a memory controller, its files are all that can be measured.
                self.note_disk(outcome.disk);
                self.cgroup_bytes =
                    outcome.memory_held_bytes.unwrap_or(outcome.disk.used_bytes - self.uploaded_bytes);
                Outcome { exit: Some(Exit::Code(reply.exit_code.unwrap_or(0))), ..outcome }
            }
            other => client::outcome(other)?,
        };
        let captured = self.outputs.finish(limits.output_bytes, control.watcher.as_deref())?;
        let mut result =
            verdict::result(control.id.clone(), limits, outcome, captured, self.isolation.clone());
        if result.status == Status::MemoryLimit && allowed_mb < limits.memory_mb {
            result.message = Some(format!(
                "The session ran out of memory at {allowed_mb} MiB, which is what its tenant's share of \
                 sessions.memory_mb had left; use less, or delete other sessions."
            ));
        }
        if self.ended {
            let files = if result.files_truncated { "only some of its files" } else { "the same files" };
            let lost = format!(
                "The session's variables were lost; its next run starts a new interpreter, with {files}."
            );
            result.message = Some(result.message.map_or(lost.clone(), |cause| format!("{cause} {lost}")));
        } else if !matches!(result.status, Status::Ok | Status::Error) {
            result.exit_code = None;
        }
        result.session = Some(crate::job::SessionRun {
            value: reply.value,
            images: reply.images.unwrap_or_default(),
            state_lost: self.ended,
        });
        result.network = self.proxy.as_ref().map(|proxy| proxy.take_report());
        // The job's processes may have changed a file as it was being copied.
        let files = pack::returned_files(&changed.into_owned().map_err(unpackable)?);
        result.files_truncated |= files.is_err();
        Ok(Ran { result, files: files.unwrap_or_default() }.into_result())
    }

    async fn converse(&mut self, code: &[u8], limits: &Limits, control: &Control) -> Result<Answer, Problem> {
        let (mut reader, mut writer) = self.driver.split();
        let mut send = std::pin::pin!(async {
            // If the driver has died, the supervisor is about to say so.
            let _ = writer.write_all(&[code, b"\0"].concat()).await;
            std::future::pending::<()>().await;
        });
        let (mut line, mut listening, mut interrupted) = (Vec::new(), true, false);
        loop {
            line.reserve(4096);
            tokio::select! {
                () = &mut send => {}
                read = self.outputs.next(limits.output_bytes, control.watcher.as_deref()) => read?,
                event = self.ticket.next() => return Ok(Answer::CellEnded(event?)),
                () = control.cancel.cancelled(), if !interrupted => {}
                read = reader.read_buf(&mut line), if listening => {
                    listening = read.is_ok_and(|count| count > 0) && line.len() <= MAX_REPLY_BYTES && !line.ends_with(b"\n");
                    match line.strip_suffix(b"\n").map(serde_json::from_slice) {
                        Some(Ok(reply)) => return Ok(Answer::Replied(reply)),
                        _ if !listening && !line.is_empty() => self.ticket.stop(),
                        _ => {}
                    }
                }
            }
            if !interrupted && (control.cancel.is_cancelled() || self.outputs.overflowed().is_some()) {
                interrupted = true;
                self.ticket.ask(CellRequest::Interrupt)?;
            }
        }
    }

    /// Gives the file, for the operations that open one.
    pub async fn file(&mut self, operation: FileOperation, path: &WorkPath) -> Result<Option<File>, Problem> {
        // As in `run`, and also if this is dropped while it waits.
        self.ended = true;
        self.ticket.ask(CellRequest::File(wire::channel::pack(&(operation, path)).map_err(unpackable)?))?;
        let CellEvent::File(FileReply { result, disk }) = self.ticket.next().await? else {
            return Err(Problem::new(
                Code::Unavailable,
                "the session's interpreter has just ended; try again",
            ));
        };
        self.ended = false;
        self.note_disk(disk);
        let path = quoted(path.as_str());
        match result.map_err(Errno::from_raw) {
            Ok(file) => file.map(Fd::into_owned).transpose().map_err(Problem::fault),
            Err(Errno::ENOSPC) => Err(Problem::too_large(
                "path",
                format_args!("{path} does not fit the session's limits.disk_mb"),
            )),
            Err(error) if matches!(operation, FileOperation::Read | FileOperation::Remove) => {
                Err(Problem::new(
                    Code::NotFound,
                    format!("{path} is no regular file of this session: {}", error.desc()),
                ))
            }
            Err(error) => {
                Err(Problem::invalid("path", format_args!("{path} cannot be written: {}", error.desc())))
            }
        }
    }
}
