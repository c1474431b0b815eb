//! The channel to the supervisor, shared by every job under way.

use crate::cell::{Failure, FailureKind};
use crate::job::{Origin, Problem};
use crate::runtime::Preloads;
use crate::supervisor::protocol::{Event, Outcome, Request, Settings, Step, unpack};
use crate::sys::channel::Channel;
use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind::BrokenPipe, ErrorKind::ConnectionReset};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use tokio::io::{Interest, unix::AsyncFd};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

/// The top-level modules of each kind of template.
type Preloaded = HashMap<(String, Preloads), Arc<HashSet<String>>>;
type Message = (Event, Vec<OwnedFd>);

/// What the supervisor says that concerns no job. The channel closes when the supervisor is gone.
pub enum Lifecycle {
    /// `None` if the configuration was refused.
    Reload(Option<Box<Settings>>),
    Drain,
}

pub struct Client {
    channel: AsyncFd<Channel>,
    jobs: Mutex<HashMap<u64, mpsc::UnboundedSender<Message>>>,
    next_job: AtomicU64,
    preloaded: Mutex<Preloaded>,
    is_gateway: bool,
}

impl Client {
    pub fn start(
        channel: Channel,
        is_gateway: bool,
    ) -> io::Result<(Arc<Self>, mpsc::UnboundedReceiver<Lifecycle>)> {
        let channel = channel.into_async()?;
        let client = Arc::new(Self {
            channel,
            jobs: Mutex::default(),
            next_job: AtomicU64::new(1),
            preloaded: Mutex::default(),
            is_gateway,
        });
        let (lifecycle, receiver) = mpsc::unbounded_channel();
        tokio::spawn(client.clone().dispatch(lifecycle));
        Ok((client, receiver))
    }

    /// This can block only briefly: the supervisor never waits for anything but its event loop.
    pub fn send(&self, request: &Request, fds: &[BorrowedFd]) -> Result<(), Problem> {
        let sent = self.channel.get_ref().send(request, fds);
        if sent.as_ref().is_err_and(|error| matches!(error.kind(), BrokenPipe | ConnectionReset)) {
            self.follow_supervisor();
        }
        sent.map_err(|error| Problem::fault(format_args!("cannot reach the supervisor: {error}")))
    }

    pub fn ticket(self: &Arc<Self>, cancel: CancellationToken) -> Ticket {
        let job = self.next_job.fetch_add(1, Ordering::Relaxed);
        let (sender, events) = mpsc::unbounded_channel();
        self.jobs().insert(job, sender);
        Ticket { client: self.clone(), job, events, cancel, needs_stop: true }
    }

    pub fn preloaded(&self, runtime: &str, preloads: Preloads) -> Option<Arc<HashSet<String>>> {
        self.preloaded.lock().expect("no holder panics").get(&(runtime.to_owned(), preloads)).cloned()
    }

    fn jobs(&self) -> MutexGuard<'_, HashMap<u64, mpsc::UnboundedSender<Message>>> {
        self.jobs.lock().expect("no holder panics")
    }

    async fn dispatch(self: Arc<Self>, lifecycle: mpsc::UnboundedSender<Lifecycle>) {
        // A send fails only when nobody waits for the event any more.
        while let Ok((event, fds)) = self.channel.async_io(Interest::READABLE, Channel::try_receive).await {
            match event {
                Event::Reload => {
                    let settings = fds.into_iter().next().and_then(|file| unpack(file).ok());
                    drop(lifecycle.send(Lifecycle::Reload(settings)));
                }
                Event::Ping => drop(self.send(&Request::Pong, &[])),
                Event::Preloaded { runtime, preloads, modules } => {
                    let modules = Arc::new(modules.split(' ').map(String::from).collect());
                    self.preloaded.lock().expect("no holder panics").insert((runtime, preloads), modules);
                }
                Event::Drain => drop(lifecycle.send(Lifecycle::Drain)),
                Event::Pools { job }
                | Event::Measured { job, .. }
                | Event::Finished { job, .. }
                | Event::File { job, .. }
                | Event::Early { job }
                | Event::Started { job, .. }
                | Event::Ended { job, .. }
                | Event::Failed { job, .. } => {
                    if let Some(waiter) = self.jobs().get(&job) {
                        let _ = waiter.send((event, fds));
                    }
                }
            }
        }
        self.follow_supervisor();
        self.jobs().clear();
    }

    /// A gateway is killed when its supervisor dies, but a moment after the channel closes. In that moment it
    /// would fail its jobs, and keep those failures as their results, where the next daemon would run them.
    fn follow_supervisor(&self) {
        if self.is_gateway {
            tracing::error!("the supervisor is gone");
            crate::log::flush();
            std::process::exit(1);
        }
    }
}

/// One job's events. Dropping it before the last one stops the job.
pub struct Ticket {
    client: Arc<Client>,
    pub job: u64,
    events: mpsc::UnboundedReceiver<Message>,
    cancel: CancellationToken,
    needs_stop: bool,
}

impl Ticket {
    pub async fn next(&mut self) -> Result<Message, Problem> {
        loop {
            tokio::select! {
                message = self.events.recv() => {
                    self.needs_stop &= !matches!(message, None | Some((Event::Ended { .. } | Event::Failed { .. } | Event::Early { .. } | Event::Pools { .. }, _)));
                    return message.ok_or_else(|| Problem::fault("the supervisor died"));
                }
                () = self.cancel.cancelled(), if self.needs_stop => self.stop(),
            }
        }
    }

    pub fn step(&self, step: Step, fds: &[BorrowedFd]) -> Result<(), Problem> {
        self.client.send(&Request::Step { job: self.job, step }, fds)
    }

    /// Whether an event waits that nobody asked for, which can only be the job's end.
    pub fn has_news(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn stop(&mut self) {
        if std::mem::take(&mut self.needs_stop) {
            // Without a supervisor, the job is dead already.
            let _ = self.client.send(&Request::Stop { job: self.job }, &[]);
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.stop();
        self.client.jobs().remove(&self.job);
    }
}

/// What a job's last event says.
pub fn outcome(event: Event) -> Result<Outcome, Problem> {
    match event {
        Event::Ended { outcome, .. } => Ok(outcome),
        Event::Failed { failure, .. } => Err(problem(failure)),
        _ => Err(Problem::fault("the supervisor spoke out of turn")),
    }
}

pub fn problem(failure: Failure) -> Problem {
    match failure.kind {
        FailureKind::Fault => Problem::fault(failure),
        FailureKind::Shortage => Problem::shortage(failure),
        FailureKind::HostOutOfMemory => Problem { origin: Origin::Shortage, ..Problem::fault(failure) },
        FailureKind::NoTemplate => Problem::invalid(
            "policy",
            format_args!(
                "it lets no file be opened, so the job needs a template with its imports, and that template \
                 cannot be used ({failure}); import less, or use another policy"
            ),
        ),
    }
}
