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
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use wire::channel::Channel;
use wire::{Exit, Fd};

/// The agent shares the session's CPU quota with all of its processes, so it can be slow.
const SIGN_OF_LIFE: Duration = Duration::from_secs(20);

pub struct AgentLink {
    control: AsyncChannel,
    children: watch::Sender<Children>,
    sockets: Share,
    stop_cell: CancellationToken,
}

/// What the agent has been asked to start, by number.
#[derive(Default)]
struct Children {
    numbers_given: u64,
    /// With how each has ended.
    interpreters: HashMap<u64, Option<Exit>>,
    /// Those that are running.
    processes: HashMap<u64, Option<ProcessInfo>>,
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
        };
        Ok((Arc::new(link), Fd::new(theirs)))
    }

    /// Runs until the agent has gone.
    pub(super) async fn listen(self: Arc<Self>) {
        // It sends one notice for each child, so it cannot keep the gateway busy.
        let mut heard = 0;
        loop {
            let notice = match self.control.receive().await {
                Ok(notice) if heard < self.children.borrow().numbers_given => notice,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return,
                _ => return self.stop_cell.cancel(),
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
        self.children.borrow().processes.values().flatten().cloned().collect()
    }

    pub async fn all_processes_ended(&self) {
        let _ = self.children.subscribe().wait_for(|children| children.processes.is_empty()).await;
    }

    /// `spec.number` is set here. Not cancel-safe: the process would be taken to run until the cell ends.
    pub async fn start_process(&self, mut spec: ProcessSpec) -> Result<Reply<ProcessInfo>, Problem> {
        let number = self.new_child(|children, number| _ = children.processes.insert(number, None));
        spec.number = number;
        let started = self.ask::<ProcessInfo>(&Request::Start(spec)).await;
        self.children.send_modify(|children| match &started {
            Ok(Ok(info)) => {
                _ = children.processes.entry(number).and_modify(|known| *known = Some(info.clone()))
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
        let Ok(outcome) = timeout(SIGN_OF_LIFE, exchange).await else {
            self.stop_cell.cancel();
            let detail =
                "the session's agent stopped answering, so its processes were ended; its files are kept";
            return Err(Problem::new(Code::Unavailable, detail));
        };
        outcome.map_err(Self::lost)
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

/// The gateway's end, and the session's.
pub(super) fn socket_pair() -> io::Result<(OwnedFd, OwnedFd)> {
    let (ours, theirs) = UnixStream::pair()?;
    refuse_descriptors(&ours);
    Ok((ours.into(), theirs.into()))
}
