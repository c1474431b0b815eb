//! A session's cell, from its start to its end.

use super::agent::AgentLink;
use super::commands::interpreter_command;
use super::interpreter::Interpreter;
use crate::agent::protocol::{FIRST_INTERPRETER, Handover};
use crate::async_channel::AsyncChannel;
use crate::init::{Done, FileOperation, FileReply, FileRequest, StartOptions};
use crate::job::{Code, Denied, Isolation, Job, Limits, Login, MIB, Problem, ReturnFiles, Size};
use crate::memory_file::{pack, sealed};
use crate::runner::client::{self, CellHandle, Ticket};
use crate::runner::control::{Control, EgressProxy};
use crate::runner::execute::Cells;
use crate::runner::launch::{Launch, Launcher, RunningCell};
use crate::runner::{pack as archive, verdict, warm};
use crate::shares::Share;
use nix::errno::Errno;
use privileged::sys::for_main_crate::sockets::refuse_descriptors;
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};
use wire::channel::Channel;
use wire::protocol::{Awake, CellEvent, CellRequest};
use wire::{DiskUsage, Fd, Outcome};

pub struct CellStart<'a> {
    /// The session's limits, policy, variables and network, and the files to begin with. Its code is not run.
    pub job: &'a Job,
    /// Whether to start an interpreter for the job's language at once. A cell with no agent always does.
    pub starts_interpreter: bool,
    pub tenant: &'a str,
    pub proxy: Option<Arc<dyn EgressProxy>>,
    /// The tenant's share of the gateway's descriptors.
    pub sockets: Share,
    /// The name of the session's disk, if it has one.
    pub disk: Option<&'a str>,
    /// What the interpreter may take as it starts.
    pub memory_bytes: u64,
}

/// Dropping it ends the cell.
pub struct SessionCell {
    pub isolation: Isolation,
    pub(super) cells: Cells,
    pub(super) tenant: String,
    pub(super) handle: CellHandle,
    /// `None` under a policy that lets no other process be started. The one interpreter is then the main process.
    pub(super) agent: Option<Arc<AgentLink>>,
    /// Locked for each run, and for each reading between runs.
    pub(super) runs: tokio::sync::Mutex<Runs>,
    /// Files may have changed outside a run, so PID 1 must look at them all again before the next.
    pub(super) is_baseline_stale: AtomicBool,
    pub(super) is_awake: AtomicBool,
    pub(super) is_in_run: AtomicBool,
    pub(super) has_run_code: AtomicBool,
    pub(super) stop: CancellationToken,
    /// An interpreter's reply could not be read, so the cell was stopped.
    pub(super) has_bad_reply: AtomicBool,
    disk_name: Option<String>,
    asking_init: tokio::sync::Mutex<()>,
    measures: Mutex<Measures>,
    end: Arc<End>,
    /// Gets a snapshot of its files when it ends, unless they are on a disk.
    remains: File,
    _stop_on_drop: DropGuard,
}

pub(super) struct Runs {
    /// By language and context.
    pub interpreters: HashMap<(String, String), Interpreter>,
    pub outcomes: mpsc::UnboundedReceiver<Outcome>,
}

#[derive(Default)]
struct End {
    has_come: CancellationToken,
    outcome: OnceLock<Result<Outcome, Problem>>,
    /// A run has given the outcome's usage as its own.
    is_reported: AtomicBool,
}

#[derive(Default)]
struct Measures {
    cgroup_bytes: u64,
    tasks: Option<u64>,
    disk: Option<DiskUsage>,
    spent: Spent,
}

/// What a session has used that is in no run's result.
#[derive(Default)]
pub struct Spent {
    pub cpu: Duration,
    pub denied: Vec<Denied>,
}

impl SessionCell {
    pub(in crate::runner) async fn open(cells: &Cells, start: CellStart<'_>) -> Result<Self, Problem> {
        let CellStart { job, tenant, disk, .. } = start;
        let settings = &cells.settings;
        let runtime = settings.runtime_of(job)?;
        let has_agent = settings.with_agent.contains(&job.policy);
        // An interpreter that starts with its cell is in the work folder. Any other waits for its first run.
        let can_start_now = job.login.interpreter_folder().is_none();
        let starts_interpreter = (start.starts_interpreter && can_start_now) || !has_agent;
        let interpreter = interpreter_command(settings, job, runtime);
        let agent =
            wire::command::encode(&settings.own_program(job, crate::agent::ARGUMENT), &Default::default());
        let command = if has_agent { agent } else { interpreter.clone() };
        let options = StartOptions {
            returned: ReturnFiles::None,
            saves_session: disk.is_none(),
            has_agent,
            size: Size::of(&job.limits),
            returns_whole_disk: false,
        };
        let input = archive::with_command(job, &command, &options, None);

        let mut limits = if has_agent { job.limits.with_agent() } else { job.limits };
        if disk.is_some() {
            // The cell's own tmpfs then holds only /dev/shm.
            limits.disk_mb = limits.memory_mb.min(settings.ceilings.disk_mb);
        }
        let bare = Job {
            policy: job.policy.clone(),
            volumes: job.volumes.clone(),
            login: job.login,
            ..runtime.job("", limits)
        };
        let mut pool = None;
        if disk.is_none() && job.login == Login::Job {
            let first = if starts_interpreter { Some(runtime) } else { None };
            pool = warm::start_for_session(cells, job, first, tenant, start.proxy.is_some());
        }
        let stop = CancellationToken::new();
        let control = Control { cancel: stop.clone(), proxy: start.proxy, ..Control::default() };
        let launcher = Launcher { is_session: true, disk, ..cells.launcher(&bare, &control) };
        let Launch::Started(running) = launcher.launch(input, pool).await? else {
            return Err(too_little_memory());
        };
        let RunningCell { ticket, mut pipes, isolation, output, proxy_task, oom_score_adj } = *running;

        refuse_descriptors(&pipes.stdin);
        let (sender, outcomes) = mpsc::unbounded_channel();
        let mut cell = Self {
            isolation,
            cells: cells.clone(),
            tenant: tenant.to_owned(),
            handle: ticket.handle(),
            agent: None,
            runs: Runs { interpreters: HashMap::new(), outcomes }.into(),
            is_baseline_stale: (disk.is_some() || !job.files.is_empty()).into(),
            is_awake: false.into(),
            is_in_run: false.into(),
            has_run_code: false.into(),
            stop: stop.clone(),
            has_bad_reply: false.into(),
            disk_name: disk.map(String::from),
            asking_init: Default::default(),
            measures: Mutex::default(),
            end: Arc::default(),
            remains: output,
            _stop_on_drop: stop.clone().drop_guard(),
        };
        let end = cell.end.clone();
        tokio::spawn(async move {
            let _proxy_task = proxy_task;
            end.await_from(ticket, sender).await;
        });
        if has_agent {
            let (agent, control) = AgentLink::new(start.sockets, stop).map_err(Problem::shortage)?;
            let oom_score_adj =
                oom_score_adj.ok_or_else(|| Problem::fault("the cell has no oom_score_adj"))?;
            let mut handover = Handover { control, oom_score_adj, interpreter: None };
            if starts_interpreter {
                agent.expect_interpreter();
                handover.interpreter = Some(sealed(&interpreter).map_err(Problem::shortage)?);
            }
            let socket = Channel::from(pipes.stdin);
            // If the cell has died, the supervisor is about to say why.
            let _ = socket.try_send(&handover);
            pipes.stdin = socket.into();
            tokio::spawn(agent.clone().listen());
            cell.agent = Some(agent);
        }
        if starts_interpreter {
            let mut first = Interpreter::new(FIRST_INTERPRETER, pipes, job.network.clone(), None)?;
            let mut runs = cell.runs.lock().await;
            cell.await_driver(&mut first, &mut runs.outcomes, job, start.memory_bytes).await?;
            runs.interpreters.insert((job.language.clone(), String::new()), first);
            if disk.is_none() {
                // Only the operator's code has run.
                cell.measures().spent = Spent::default();
            }
        }
        Ok(cell)
    }

    pub fn agent(&self) -> Result<&AgentLink, Problem> {
        self.agent.as_deref().ok_or_else(|| needs_agent(&self.isolation.policy))
    }

    pub fn disk_name(&self) -> Option<&str> {
        self.disk_name.as_deref()
    }

    pub fn is_in_run(&self) -> bool {
        self.is_in_run.load(Ordering::Relaxed)
    }

    /// Whether any of the caller's code has been started here.
    pub fn has_run_code(&self) -> bool {
        self.has_run_code.load(Ordering::Relaxed)
    }

    pub fn note_code_started(&self) {
        self.has_run_code.store(true, Ordering::Relaxed);
    }

    /// With `None`, it is frozen between runs.
    pub fn stay_awake(&self, awake: Option<Awake>) -> Result<(), Problem> {
        self.is_awake.store(awake.is_some(), Ordering::Relaxed);
        self.is_baseline_stale.store(true, Ordering::Relaxed);
        self.handle.ask(CellRequest::StayAwake(awake))
    }

    /// Brings its figures up to date, unless a run is under way, whose end will. Gives whether it did.
    pub async fn measure(&self) -> bool {
        let Ok(mut runs) = self.runs.try_lock() else { return false };
        self.measure_between_runs(&mut runs.outcomes).await;
        true
    }

    pub(super) async fn measure_between_runs(&self, outcomes: &mut mpsc::UnboundedReceiver<Outcome>) {
        if let Some(outcome) = self.end_run(outcomes).await {
            self.add_spent(outcome);
        }
    }

    /// `None` if the cell has ended.
    pub(super) async fn end_run(&self, outcomes: &mut mpsc::UnboundedReceiver<Outcome>) -> Option<Outcome> {
        self.handle.ask(CellRequest::EndRun).ok()?;
        let outcome = outcomes.recv().await?;
        let mut measures = self.measures();
        // Without a memory controller, its files are all that can be measured.
        let in_memory = measures.disk.filter(|_| self.disk_name.is_none()).unwrap_or_default();
        measures.cgroup_bytes = outcome.memory_held_bytes.unwrap_or(in_memory.used_bytes);
        measures.tasks = outcome.tasks;
        Some(outcome)
    }

    pub(super) fn add_spent(&self, outcome: Outcome) {
        let spent = &mut self.measures().spent;
        spent.cpu += outcome.cpu.unwrap_or_default();
        spent.denied.extend(outcome.refused.into_iter().map(verdict::denied));
    }

    pub fn take_spent(&self) -> Spent {
        // If the cell ends during a run, its last usage belongs in that run's result.
        if !self.is_in_run()
            && let Some(Ok(outcome)) = self.take_ending()
        {
            self.add_spent(outcome);
        }
        std::mem::take(&mut self.measures().spent)
    }

    /// How the cell ended, for the first to ask, who then accounts for its last usage.
    pub(super) fn take_ending(&self) -> Option<Result<Outcome, Problem>> {
        let ending = self.end.outcome.get()?;
        if self.end.is_reported.swap(true, Ordering::Relaxed) { None } else { Some(ending.clone()) }
    }

    /// What its cgroup held when it was last measured.
    pub fn cgroup_bytes(&self) -> u64 {
        self.measures().cgroup_bytes
    }

    /// Whether its cgroup held only its agent when it was last measured.
    pub fn is_empty(&self) -> bool {
        self.agent.is_some() && self.measures().tasks == Some(1)
    }

    /// As of PID 1's last answer.
    pub fn disk(&self) -> Option<DiskUsage> {
        self.measures().disk
    }

    /// Asks the cell's PID 1. The inner error is what the operation met.
    pub async fn files(
        &self,
        operation: &FileOperation,
        file: Option<OwnedFd>,
    ) -> Result<Result<Done, Errno>, Problem> {
        // The supervisor ends a cell whose PID 1 has too many messages unread.
        let _one_at_a_time = self.asking_init.lock().await;
        let channel = AsyncChannel::new(self.send_to_init(operation, file)?).map_err(Problem::shortage)?;
        let reply = match (&self.agent, operation) {
            (Some(agent), FileOperation::Save) => agent.excused_during(channel.receive()).await,
            _ => channel.receive().await,
        };
        let FileReply { result, disk } = reply.map_err(AgentLink::lost)?;
        self.measures().disk = Some(disk);
        if matches!(operation, FileOperation::Restore) {
            self.is_baseline_stale.store(true, Ordering::Relaxed);
        }
        Ok(result.map_err(Errno::from_raw))
    }

    /// As [`Self::files`], without waiting. PID 1 does it before anything that is asked of the cell later.
    pub fn tell(&self, operation: &FileOperation) {
        let _ = self.send_to_init(operation, None);
    }

    /// Gives the channel on which the reply will come.
    fn send_to_init(&self, operation: &FileOperation, file: Option<OwnedFd>) -> Result<Channel, Problem> {
        let (ours, theirs) = Channel::pair().map_err(Problem::shortage)?;
        let request =
            FileRequest { operation: pack(operation).map_err(Problem::shortage)?, file: file.map(Fd::new) };
        ours.try_send(&request).map_err(Problem::shortage)?;
        self.handle.ask(CellRequest::File(Fd::new(theirs)))?;
        Ok(ours)
    }

    /// Kills its processes. [`Self::ended`] then tells when its files are safe.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// If it was stopped because something in it broke the protocol: what, as the start of a sentence.
    pub fn fault(&self) -> Option<&'static str> {
        if self.has_bad_reply.load(Ordering::Relaxed) {
            return Some("An interpreter sent a reply that is not valid");
        }
        self.agent.as_ref()?.fault()
    }

    /// Also once it has only been told to.
    pub fn is_ending(&self) -> bool {
        self.stop.is_cancelled() || self.end.has_come.is_cancelled()
    }

    pub async fn ended(&self) -> &Result<Outcome, Problem> {
        self.end.has_come.cancelled().await;
        self.end.outcome.get().expect("it is set before the token is cancelled")
    }

    /// The snapshot that an ended cell has left.
    pub fn remains(&self) -> io::Result<File> {
        self.remains.try_clone()
    }

    fn measures(&self) -> MutexGuard<'_, Measures> {
        self.measures.lock().expect("no holder panics")
    }
}

impl End {
    async fn await_from(&self, mut ticket: Ticket, outcomes: mpsc::UnboundedSender<Outcome>) {
        let last = loop {
            match ticket.next().await {
                Ok(CellEvent::RunEnded(outcome)) => _ = outcomes.send(outcome),
                other => break other,
            }
        };
        self.outcome.get_or_init(|| last.and_then(client::outcome));
        self.has_come.cancel();
    }
}

pub fn needs_agent(policy: &str) -> Problem {
    let detail = format!(
        "the session's policy, {policy}, lets it start no other process, so it has only one interpreter, and only \
         single files in /work can be read, written and removed"
    );
    Problem::new(Code::Forbidden, detail)
}

pub(super) fn too_little_memory() -> Problem {
    Problem::invalid(
        "limits.memory_mb",
        "is too low for an interpreter to start; the session's other processes, and its files in memory, count too",
    )
}

/// The limit for a run that may grow the session to `memory_bytes`.
pub(super) fn memory_mb_within(limits: &Limits, memory_bytes: u64) -> u64 {
    limits.memory_mb.min(memory_bytes / MIB)
}
