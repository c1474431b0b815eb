//! Processes that run in a session beside its interpreters, and connections to the ports that they serve.

use super::awake::AwakeCell;
use super::life::FirstInterpreter;
use super::login_shell;
use super::open::OpenSession;
use super::service::Sessions;
use super::transfer::Upload;
use super::tree::{Call, SessionPath, at_a_limit, words_of};
use crate::agent::CHUNK_BYTES;
use crate::agent::protocol::{ProcessInfo, ProcessSpec, Progress, Refusal, Request, TerminalSize};
use crate::config::RUN_CATEGORY;
use crate::job::{Code, JobResult, Problem, quoted};
use crate::layers::{Admission, Caller, Cost, Task, TaskKind};
use crate::runner::{
    AgentConnection, AgentLink, Stream, clean_source, process_variables, signal_name, signal_number,
};
use crate::runtime::SHELL;
use crate::shares::Permit;
use futures_util::stream::{self, BoxStream, StreamExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::net::UnixStream;
use wire::{Exit, PROXY_ADDRESS};

const LONGEST_WAIT_MS: u64 = 300_000;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct ProcessRequest {
    /// For Bash. Give this or `argv`.
    pub command: Option<String>,
    pub argv: Option<Vec<String>>,
    pub cwd: Option<String>,
    pub env: Option<BTreeMap<String, String>>,
    /// Keep its stdin open for input. Otherwise it is empty.
    pub stdin: Option<bool>,
    /// Give it a terminal. All of its output is then in `stdout`.
    pub pty: Option<TerminalSize>,
    /// It is killed after this long. By default it has no limit.
    pub timeout_ms: Option<u64>,
    /// For [`Sessions::process_note`]. It is kept in the session, and counts towards its memory.
    #[serde(skip)]
    pub note: Option<String>,
    /// Its events are about to be followed. For up to 10 seconds, it waits rather than have any output dropped.
    #[serde(default)]
    pub expects_follower: bool,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum ProcessState {
    Running,
    Exited,
}

#[derive(Serialize, JsonSchema)]
pub struct ProcessView {
    pub pid: i32,
    pub command: String,
    pub pty: bool,
    state: ProcessState,
    pub exit_code: Option<i32>,
    pub signal: Option<String>,
    pub timed_out: bool,
    /// The middle of a stream was dropped.
    truncated: bool,
    /// Only where one process is asked for.
    #[serde(flatten)]
    output: Option<ProcessOutput>,
}

#[derive(Default, Serialize, JsonSchema)]
struct ProcessOutput {
    stdout: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    stdout_base64: Option<String>,
    stderr: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    stderr_base64: Option<String>,
}

pub enum ProcessEvent {
    /// If `offset` is past the end of the stream's last event, the bytes between were dropped.
    Output { stream: Stream, offset: u64, bytes: Vec<u8> },
    /// Always the last.
    Exited(ProcessView),
}

/// A TCP connection to a server in a session, which stays awake until this is dropped.
pub struct Tunnel {
    pub stream: UnixStream,
    _held: (Permit, AwakeCell),
}

impl ProcessView {
    pub fn is_running(&self) -> bool {
        matches!(self.state, ProcessState::Running)
    }
}

impl From<ProcessInfo> for ProcessView {
    fn from(info: ProcessInfo) -> Self {
        Self {
            pid: info.pid,
            command: info.command,
            pty: info.has_terminal,
            state: if info.exit.is_some() { ProcessState::Exited } else { ProcessState::Running },
            exit_code: if let Some(Exit::Code(code)) = info.exit { Some(code) } else { None },
            signal: if let Some(Exit::Signal(number)) = info.exit {
                Some(signal_name(number.clamp(0, 128)))
            } else {
                None
            },
            timed_out: info.timed_out,
            truncated: info.dropped != [0, 0],
            output: None,
        }
    }
}

impl Sessions {
    /// It counts as a job towards rates and quotas. Its CPU time is the session's.
    pub async fn start_process(
        self: &Arc<Self>,
        caller: Caller,
        open: &Arc<OpenSession>,
        request: ProcessRequest,
    ) -> Result<ProcessView, Problem> {
        let caller = Caller { user: open.user.clone(), ..caller };
        let (spec, policy) = self.check_process(&caller, open, request)?;
        self.jobs.abuse.check(&caller, (&spec.argv, &spec.cwd), false)?;
        let task = Task {
            admission: Admission::new(caller.clone(), RUN_CATEGORY, Cost::ONE_RUN),
            control: self.jobs.control(&caller),
            arguments: serde_json::json!(spec.argv).to_string(),
            kind: TaskKind::InSession,
            process: Some((SHELL, policy)),
        };
        let (sessions, open) = (self.clone(), open.clone());
        let start = async move {
            let awake = sessions.wake(&caller, &open, FirstInterpreter::None).await?;
            awake.cell.note_code_started();
            let program = quoted(&spec.argv[0]);
            awake.agent()?.start_process(spec).await?.map_err(|refusal| match refusal.errno {
                libc::EAGAIN | libc::ENOMEM | libc::EMFILE => at_a_limit(&refusal),
                _ => Problem::new(
                    Code::Invalid,
                    format!("{program} cannot be started: {}", words_of(&refusal)),
                ),
            })
        };
        let done = self.jobs.submit_task(Arc::new(task), Box::pin(async { (start.await, None) })).await?;
        Ok(done.output.ok_or_else(Problem::stopping)??.into())
    }

    fn check_process(
        &self,
        caller: &Caller,
        open: &OpenSession,
        request: ProcessRequest,
    ) -> Result<(ProcessSpec, String), Problem> {
        let settings = self.runner.settings();
        let mut job = open.record().job();
        // Many small images have no Bash. Processes there get the variables of the session's own language.
        let (runtime, shell) = match settings.runtimes_in(job.root())?.get(SHELL) {
            Ok(bash) => (bash, bash.program.display().to_string()),
            Err(_) => (settings.runtime_of(&job)?, "/bin/sh".to_owned()),
        };
        SHELL.clone_into(&mut job.language);
        if !settings.with_agent.contains(&job.policy) {
            return Err(crate::runner::needs_agent(&job.policy));
        }
        self.check_still_allowed(caller, &job, open.is_on_disk())?;
        if request.command.iter().chain(request.argv.iter().flatten()).any(|word| word.contains('\0')) {
            return Err(Problem::invalid("command and argv", "cannot hold a NUL character"));
        }
        job.args = match (request.command, request.argv) {
            (Some(command), None) => {
                let command = clean_source(command.as_bytes(), runtime).code;
                vec![shell, "-c".to_owned(), String::from_utf8_lossy(&command).into_owned()]
            }
            (None, Some(argv)) if !argv.is_empty() => argv,
            _ => {
                return Err(Problem::invalid(
                    "command and argv",
                    "give exactly one, and in `argv` at least the program",
                ));
            }
        };
        if request.pty.is_some() {
            job.env.entry("TERM".to_owned()).or_insert_with(|| "xterm-256color".to_owned());
        }
        job.env.extend(request.env.unwrap_or_default());
        job.check_command()?;
        if request.timeout_ms == Some(0) {
            return Err(Problem::invalid("timeout_ms", "must be 1 or more"));
        }
        let cwd = request.cwd.map(|folder| SessionPath::new("cwd", &folder)).transpose()?;
        self.runner.note_command(&job)?;
        let mut env = process_variables(&settings, &job, runtime);
        login_shell::keep_path(&job.args, &mut env);
        let spec = ProcessSpec {
            number: 0,
            env,
            argv: job.args,
            cwd: cwd.map(|folder| folder.as_str().to_owned()).filter(|folder| !folder.is_empty()),
            has_stdin: request.stdin.unwrap_or(false),
            terminal: request.pty,
            timeout_ms: request.timeout_ms,
            output_bytes: job.limits.output_bytes,
            note: request.note,
            expects_follower: request.expects_follower,
        };
        Ok((spec, job.policy))
    }

    pub async fn processes(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
    ) -> Result<Vec<ProcessView>, Problem> {
        let listed =
            self.call(caller, open, &Request::ListProcesses).await?.reply::<Vec<ProcessInfo>>().await?;
        Ok(listed
            .map_err(|refusal| Problem::fault(words_of(&refusal)))?
            .into_iter()
            .map(ProcessView::from)
            .collect())
    }

    /// The note that a running process was started with. The session's code could have changed it.
    pub async fn process_note(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        pid: i32,
    ) -> Result<Option<String>, Problem> {
        let note = self.call(caller, open, &Request::ReadNote { pid }).await?.reply().await?;
        note.map_err(|refusal| about_process(pid, &refusal))
    }

    /// With its output, once it has exited or `wait_ms` has passed.
    pub async fn process(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        pid: i32,
        wait_ms: u64,
    ) -> Result<ProcessView, Problem> {
        if wait_ms > LONGEST_WAIT_MS {
            return Err(Problem::invalid("wait_ms", format!("is at most {LONGEST_WAIT_MS}")));
        }
        let mut call = self.call(caller, open, &Request::Inspect { pid, wait_ms }).await?;
        let killed = || {
            killed_with_cell(open, pid)
                .map(|view| ProcessView { output: Some(ProcessOutput::default()), ..view })
        };
        let info: ProcessInfo = match call.reply().await {
            Ok(Ok(info)) => info,
            Ok(Err(refusal)) => return killed().ok_or_else(|| about_process(pid, &refusal)),
            Err(problem) => {
                self.await_burial(open, &call).await;
                return killed().ok_or(problem);
            }
        };
        let most_bytes = open.state().record.limits.output_bytes as usize + 2;
        let link = &mut call.connection.link;
        let (stdout, stdout_base64) =
            JobResult::encode_stream(link.receive_part(most_bytes).await.map_err(AgentLink::lost)?);
        let (stderr, stderr_base64) =
            JobResult::encode_stream(link.receive_part(most_bytes).await.map_err(AgentLink::lost)?);
        Ok(ProcessView {
            output: Some(ProcessOutput { stdout, stdout_base64, stderr, stderr_base64 }),
            ..info.into()
        })
    }

    /// From these offsets in stdout and stderr. The process waits for the reader, so nothing more is dropped.
    pub async fn follow_process(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        pid: i32,
        from: [u64; 2],
    ) -> Result<BoxStream<'static, Result<ProcessEvent, Problem>>, Problem> {
        let mut call = self.call(caller, open, &Request::Follow { pid, from }).await?;
        if let Err(refusal) = call.reply::<()>().await? {
            let view = killed_with_cell(open, pid).ok_or_else(|| about_process(pid, &refusal))?;
            return Ok(stream::iter([Ok(ProcessEvent::Exited(view))]).boxed());
        }
        let next = move |following: Option<(Call, Arc<Self>, Arc<OpenSession>)>| async move {
            let Some((mut call, sessions, open)) = following else { return Ok(None) };
            let link = &mut call.connection.link;
            let last = match link.receive().await {
                Ok(Progress::Output { is_stderr, offset }) => {
                    let stream = if is_stderr { Stream::Stderr } else { Stream::Stdout };
                    let bytes = link.receive_part(CHUNK_BYTES).await.map_err(AgentLink::lost)?;
                    return Ok(Some((
                        ProcessEvent::Output { stream, offset, bytes },
                        Some((call, sessions, open)),
                    )));
                }
                Ok(Progress::Exited(info)) => info.into(),
                Err(error) => {
                    sessions.await_burial(&open, &call).await;
                    killed_with_cell(&open, pid).ok_or_else(|| AgentLink::lost(error))?
                }
            };
            Ok(Some((ProcessEvent::Exited(last), None)))
        };
        Ok(stream::try_unfold(Some((call, self.clone(), open.clone())), next).boxed())
    }

    pub async fn write_to_process(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        pid: i32,
        body: Upload,
        close: bool,
    ) -> Result<(), Problem> {
        let written = self.send_to_agent(caller, open, &Request::Input { pid, close }, body).await?;
        written.map_err(|refusal| about_process(pid, &refusal))
    }

    /// `signal` is a name such as `SIGTERM` or `term`.
    pub async fn signal_process(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        pid: i32,
        signal: &str,
    ) -> Result<(), Problem> {
        let name = signal.to_ascii_uppercase();
        let signal =
            signal_number(&name).or_else(|| signal_number(&format!("SIG{name}"))).ok_or_else(|| {
                Problem::invalid(
                    "signal",
                    format!("{} is no signal; give a name such as SIGTERM", quoted(signal)),
                )
            })?;
        let sent = self.call(caller, open, &Request::Signal { pid, signal }).await?.reply().await?;
        sent.map_err(|refusal| about_process(pid, &refusal))
    }

    pub async fn resize_terminal(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        pid: i32,
        size: TerminalSize,
    ) -> Result<(), Problem> {
        let resized = self.call(caller, open, &Request::Resize { pid, size }).await?.reply().await?;
        resized.map_err(|refusal| about_process(pid, &refusal))
    }

    /// Connects to a port on the session's loopback.
    pub async fn dial(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        port: u16,
    ) -> Result<Tunnel, Problem> {
        // Whoever has a link to it could otherwise use the session's network.
        if port == 0 || PROXY_ADDRESS.ends_with(&format!(":{port}")) {
            return Err(Problem::invalid("port", format!("{port} cannot be served by a session")));
        }
        let mut call = self.call(caller, open, &Request::Dial { port }).await?;
        call.reply::<()>().await?.map_err(|refusal| {
            Problem::new(
                Code::BadGateway,
                format!("nothing answers on port {port} in the session: {}", words_of(&refusal)),
            )
        })?;
        let AgentConnection { link, permit } = call.connection;
        Ok(Tunnel { stream: link.into_stream(), _held: (permit, call.awake) })
    }

    /// After a connection to the agent has broken, which it does when the cell ends.
    async fn await_burial(&self, open: &OpenSession, call: &Call) {
        // An agent that has only hung up is treated as one that has ended.
        call.awake.cell.stop();
        self.bury_if_current(open, &call.awake.cell, None).await;
    }
}

fn killed_with_cell(open: &OpenSession, pid: i32) -> Option<ProcessView> {
    let info = open.state().lost_processes.iter().find(|info| info.pid == pid)?.clone();
    Some(ProcessInfo { exit: Some(Exit::Signal(libc::SIGKILL)), ..info }.into())
}

fn about_process(pid: i32, refusal: &Refusal) -> Problem {
    let detail = format!("process {pid}: {}", words_of(refusal));
    match refusal.errno {
        libc::ESRCH => Problem::new(Code::NotFound, format!("{detail}; a pause ends them all")),
        _ => Problem::new(Code::Conflict, detail),
    }
}
