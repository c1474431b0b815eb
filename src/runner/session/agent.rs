//! The gateway's side of a session's agent. An agent that breaks the protocol, or stops answering, loses its cell.

use crate::agent::Connection;
use crate::agent::protocol::{Notice, Order, ProcessInfo, ProcessSpec, Reply, Request};
use crate::async_channel::AsyncChannel;
use crate::job::{Code, Problem};
use crate::shares::{Permit, Share};
use nix::sys::socket::{setsockopt, sockopt};
use privileged::sys::for_main_crate::sockets::refuse_descriptors;
use serde::de::DeserializeOwned;
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::sync::CancellationToken;
use wire::channel::Channel;
use wire::{Exit, Fd};

/// The agent shares the session's CPU quota with all of its processes, so it can be slow.
const SIGN_OF_LIFE: Duration = Duration::from_secs(20);
/// How long after a process's timeout the agent has to report that it is dead.
const KILL_GRACE: Duration = Duration::from_secs(5);
const STOPPED_ANSWERING: &str = "The session's agent stopped answering";
const BROKE_PROTOCOL: &str = "The session's agent sent a message that is not valid";

pub struct AgentLink {
    control: AsyncChannel,
    children: watch::Sender<Children>,
    sockets: Share,
    stop_cell: CancellationToken,
    /// Why the gateway has ended the cell, as the start of a sentence.
    fault: OnceLock<&'static str>,
    /// When the last copy of the session's files ended. Locked during a copy, for which the agent is frozen.
    thawed_at: Mutex<Instant>,
}

/// What the agent has been asked to start, by number.
#[derive(Default)]
struct Children {
    numbers_given: u64,
    /// With how each has ended.
    interpreters: HashMap<u64, Option<Exit>>,
    /// Those that are running.
    processes: HashMap<u64, RunningProcess>,
}

/// Empty until the agent has said that it has started.
#[derive(Default)]
struct RunningProcess {
    info: Option<ProcessInfo>,
    deadline: Option<Instant>,
}

pub struct AgentConnection {
    pub link: Connection,
    pub permit: Permit,
}

impl AgentLink {
    /// Also gives the agent's end of the control channel.
    pub(super) fn new(sockets: Share, stop_cell: CancellationToken) -> io::Result<(Arc<Self>, Fd)> {
        let (ours, theirs) = Channel::pair()?;
        refuse_descriptors(&ours);
        // The kernel counts unread descriptors against the gateway, so only a few orders may wait.
        setsockopt(&ours, sockopt::SndBuf, &0)?;
        let link = Self {
            control: AsyncChannel::new(ours)?,
            children: watch::Sender::default(),
            sockets,
            stop_cell,
            fault: OnceLock::new(),
            thawed_at: Mutex::new(Instant::now()),
        };
        Ok((Arc::new(link), Fd::new(theirs)))
    }

    /// Runs until the agent has gone.
    pub(super) async fn listen(self: Arc<Self>) {
        tokio::select! {
            () = self.read_notices() => {}
            () = self.await_overdue_process() => self.end_cell(STOPPED_ANSWERING),
        }
    }

    async fn read_notices(&self) {
        // It sends one notice for each child, so it cannot keep the gateway busy.
        let mut heard = 0;
        loop {
            let notice = match self.control.receive().await {
                Ok(notice) if heard < self.children.borrow().numbers_given => notice,
                // An agent that dies with orders unread resets the channel.
                Err(error)
                    if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) =>
                {
                    return;
                }
                _ => return self.end_cell(BROKE_PROTOCOL),
            };
            heard += 1;
            self.children.send_modify(|children| match notice {
                Notice::InterpreterEnded { number, exit } => {
                    children.interpreters.entry(number).and_modify(|ending| *ending = Some(exit));
                }
                Notice::ProcessEnded { number } => _ = children.processes.remove(&number),
            });
        }
    }

    /// The agent kills a process at its timeout, but the session's code can stop the agent. This returns if it has.
    async fn await_overdue_process(&self) {
        let mut changes = self.children.subscribe();
        loop {
            let earliest = changes.borrow_and_update().earliest_deadline();
            let Some((deadline, number)) = earliest else {
                let _ = changes.changed().await;
                continue;
            };
            if timeout_at(deadline, changes.changed()).await.is_ok() {
                continue;
            }
            let ended =
                async { _ = changes.wait_for(|children| !children.processes.contains_key(&number)).await };
            tokio::select! {
                () = ended => {}
                () = self.allow(KILL_GRACE) => return,
            }
        }
    }

    /// Returns once the agent has had this long to run without a break.
    async fn allow(&self, time: Duration) {
        let mut start = Instant::now();
        loop {
            sleep_until(start + time).await;
            let thawed_at = *self.thawed_at.lock().await;
            if thawed_at <= start {
                return;
            }
            start = thawed_at;
        }
    }

    /// For work that freezes the agent. That time does not count against it.
    pub(super) async fn excused_during<T>(&self, work: impl Future<Output = T>) -> T {
        let mut thawed_at = self.thawed_at.lock().await;
        let done = work.await;
        *thawed_at = Instant::now();
        done
    }

    /// Ends the cell unless the agent answers. The session must stay awake meanwhile.
    pub async fn check_alive(&self) {
        let _ = self.connect_uncounted(&Request::Ping).await;
    }

    pub(super) fn fault(&self) -> Option<&'static str> {
        self.fault.get().copied()
    }

    fn end_cell(&self, fault: &'static str) {
        self.fault.get_or_init(|| fault);
        self.stop_cell.cancel();
    }

    /// The first number is [`crate::agent::protocol::FIRST_INTERPRETER`].
    pub(super) fn expect_interpreter(&self) -> u64 {
        self.new_child(|children, number| _ = children.interpreters.insert(number, None))
    }

    pub(super) fn forget_interpreter(&self, number: u64) {
        self.children.send_modify(|children| _ = children.interpreters.remove(&number));
    }

    pub(super) fn exit_of(&self, interpreter: u64) -> Option<Exit> {
        self.children.borrow().interpreters.get(&interpreter).copied().flatten()
    }

    pub(super) async fn interpreter_ended(&self, number: u64) -> Exit {
        let mut changes = self.children.subscribe();
        loop {
            if let Some(exit) = self.exit_of(number) {
                return exit;
            }
            // The sender is a part of `self`, so this cannot fail.
            let _ = changes.changed().await;
        }
    }

    pub fn has_processes(&self) -> bool {
        !self.children.borrow().processes.is_empty()
    }

    /// As they were when they started.
    pub fn running_processes(&self) -> Vec<ProcessInfo> {
        self.children.borrow().processes.values().filter_map(|process| process.info.clone()).collect()
    }

    pub async fn all_processes_ended(&self) {
        let _ = self.children.subscribe().wait_for(|children| children.processes.is_empty()).await;
    }

    /// `spec.number` is set here. Not cancel-safe: the process would be taken to run until the cell ends.
    pub async fn start_process(&self, mut spec: ProcessSpec) -> Result<Reply<ProcessInfo>, Problem> {
        let number = self
            .new_child(|children, number| _ = children.processes.insert(number, RunningProcess::default()));
        spec.number = number;
        let timeout = spec.timeout_ms.map(Duration::from_millis);
        let started = self.ask::<ProcessInfo>(&Request::Start(spec)).await;
        self.children.send_modify(|children| match &started {
            Ok(Ok(info)) => {
                // It may have ended already.
                if let Some(process) = children.processes.get_mut(&number) {
                    process.info = Some(info.clone());
                    process.deadline = timeout.map(|timeout| Instant::now() + timeout);
                }
            }
            _ => _ = children.processes.remove(&number),
        });
        started
    }

    /// For a request that has one reply and no data.
    pub async fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<Reply<T>, Problem> {
        self.connect(request).await?.link.receive().await.map_err(Self::lost)
    }

    /// Sends the request, and returns once the agent has taken it up.
    pub async fn connect(&self, request: &Request) -> Result<AgentConnection, Problem> {
        let permit = self.take_sockets(1)?;
        Ok(AgentConnection { link: self.connect_uncounted(request).await?, permit })
    }

    pub(super) async fn connect_uncounted(&self, request: &Request) -> Result<Connection, Problem> {
        let (ours, theirs) = socket_pair().map_err(Problem::shortage)?;
        let mut link = Connection::new(ours).map_err(Problem::shortage)?;
        self.within_time(async {
            self.control.send(&Order::Serve(Fd::new(theirs))).await?;
            link.send(request).await?;
            link.receive_part(0).await
        })
        .await?;
        Ok(link)
    }

    pub(super) async fn order(&self, order: Order) -> Result<(), Problem> {
        self.within_time(self.control.send(&order)).await
    }

    pub(super) fn take_sockets(&self, count: u32) -> Result<Permit, Problem> {
        self.sockets.try_acquire(count).ok_or_else(|| {
            let detail = "this tenant's sessions and jobs have as many connections open as it may have";
            Problem::new(Code::Unavailable, detail).retry_after(Duration::from_secs(1))
        })
    }

    /// For an error on a connection to the agent.
    pub fn lost(_: io::Error) -> Problem {
        Problem::new(
            Code::Unavailable,
            "the session's processes ended during this request; its files are kept",
        )
    }

    async fn within_time<T>(&self, exchange: impl Future<Output = io::Result<T>>) -> Result<T, Problem> {
        tokio::select! {
            biased;
            outcome = exchange => return outcome.map_err(Self::lost),
            () = self.allow(SIGN_OF_LIFE) => self.end_cell(STOPPED_ANSWERING),
        }
        let detail = "the session's agent stopped answering, so its processes were ended; its files are kept";
        Err(Problem::new(Code::Unavailable, detail))
    }

    fn new_child(&self, add: impl FnOnce(&mut Children, u64)) -> u64 {
        let mut number = 0;
        self.children.send_modify(|children| {
            number = children.numbers_given;
            children.numbers_given += 1;
            add(children, number);
        });
        number
    }
}

impl Children {
    /// With its process's number.
    fn earliest_deadline(&self) -> Option<(Instant, u64)> {
        self.processes.iter().filter_map(|(number, process)| Some((process.deadline?, *number))).min()
    }
}

/// The gateway's end, and the session's.
pub(super) fn socket_pair() -> io::Result<(OwnedFd, OwnedFd)> {
    let (ours, theirs) = UnixStream::pair()?;
    refuse_descriptors(&ours);
    Ok((ours.into(), theirs.into()))
}
