//! The channel to the supervisor, shared by every job under way and by the pools.

use super::pool::{Placement, Planner, PoolKey, PoolSettings, PoolStatus, TemplateKey, UnusableTemplate};
use crate::job::{Problem, ProblemCause};
use crate::settings::Settings;
use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::io::Interest;
use tokio::net::UnixDatagram;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::CancellationToken;
use wire::catalog::Preloads;
use wire::channel::{BadMessage, Channel};
use wire::protocol::ReloadKind;
use wire::protocol::{CellEvent, CellRequest, CellSpec, Event, Id, Request, cell_of};
use wire::{Failure, FailureKind, Outcome, now};

/// What the supervisor says that concerns no job. The channel closes when the supervisor is gone.
pub enum Lifecycle {
    Reload(Reload),
    Drain,
}

pub struct Reload {
    pub kind: ReloadKind,
    /// By [`wire::now`]. The files were read after this.
    pub began: Duration,
    /// Whether the supervisor waits for [`super::Runner::answer_reload`].
    pub needs_answer: bool,
    /// The settings to try out, or why there are none.
    pub candidate: Result<Box<Settings>, String>,
}

pub struct Client {
    channel: Channel,
    state: Mutex<State>,
    /// Wakes the housekeeping task, when it has work sooner than it thought.
    replan: Notify,
    is_gateway: bool,
}

/// One lock covers all of it, so that no event comes between the choice of a cell and the making of its ticket.
struct State {
    planner: Planner,
    housekeeping_due: Option<Duration>,
    tickets: HashMap<Id, mpsc::UnboundedSender<CellEvent>>,
    /// The top-level modules of each kind of template, by root, runtime and preloads.
    preloaded: HashMap<(String, String, Preloads), Arc<HashSet<String>>>,
}

/// What became of a wish for a warm cell.
pub enum WarmCell {
    Taken(Ticket),
    NotYet,
    TemplateFailed(Failure),
}

impl Client {
    pub fn start(
        channel: Channel,
        pools: PoolSettings,
        first_id: Id,
        is_gateway: bool,
    ) -> io::Result<(Arc<Self>, mpsc::UnboundedReceiver<Lifecycle>)> {
        // tokio has no type for a sequenced-packet socket, but any of its sockets can wait until one is readable.
        let socket = std::os::unix::net::UnixDatagram::from(channel.as_fd().try_clone_to_owned()?);
        socket.set_nonblocking(true)?;
        let readiness = UnixDatagram::from_std(socket)?;
        let state = State {
            planner: Planner::new(pools, first_id),
            housekeeping_due: None,
            tickets: HashMap::new(),
            preloaded: HashMap::new(),
        };
        let client = Arc::new(Self { channel, state: Mutex::new(state), replan: Notify::new(), is_gateway });
        let (lifecycle, receiver) = mpsc::unbounded_channel();
        tokio::spawn(client.clone().dispatch(readiness, lifecycle));
        tokio::spawn(client.clone().housekeeping());
        Ok((client, receiver))
    }

    /// This can block only briefly: the supervisor never waits for anything but its event loop.
    pub fn send(&self, request: &Request) -> Result<(), Problem> {
        let Err(error) = self.channel.send(request) else { return Ok(()) };
        if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) {
            self.exit_with_supervisor();
        }
        let problem = Problem::fault(format_args!("cannot reach the supervisor: {error}"));
        let is_shortage = Failure::from_error(&error).kind == FailureKind::Shortage;
        Err(if is_shortage { Problem { origin: ProblemCause::Shortage, ..problem } } else { problem })
    }

    pub fn cold_cell(self: &Arc<Self>, spec: CellSpec, cancel: CancellationToken) -> Ticket {
        self.with_state(|state| {
            let id = state.planner.build(spec);
            self.ticket(state, id, cancel)
        })
    }

    pub fn warm_cell(
        self: &Arc<Self>,
        key: &PoolKey,
        tenant: &str,
        must_fork: bool,
        cancel: CancellationToken,
    ) -> WarmCell {
        self.with_state(|state| match state.planner.place(key, tenant, must_fork, now()) {
            Placement::Cell(id) => WarmCell::Taken(self.ticket(state, id, cancel)),
            Placement::NotYet => WarmCell::NotYet,
            Placement::TemplateFailed(failure) => WarmCell::TemplateFailed(failure),
        })
    }

    pub fn prepare(&self, key: &PoolKey, tenant: &str, pinned: bool) {
        self.with_state(|state| state.planner.prepare(key, tenant, pinned, now()));
    }

    pub fn has_template(&self, key: &TemplateKey) -> bool {
        self.state().planner.has_template(key)
    }

    pub fn reconfigure(&self, pools: PoolSettings) {
        self.with_state(|state| {
            state.planner.reconfigure(pools);
            state.preloaded.clear();
        });
    }

    pub fn pools(&self) -> Vec<PoolStatus> {
        self.state().planner.status()
    }

    pub fn unusable_templates(&self) -> Vec<UnusableTemplate> {
        self.state().planner.unusable_templates()
    }

    pub fn preloaded(&self, root: &str, runtime: &str, preloads: Preloads) -> Option<Arc<HashSet<String>>> {
        self.state().preloaded.get(&(root.to_owned(), runtime.to_owned(), preloads)).cloned()
    }

    fn ticket(self: &Arc<Self>, state: &mut State, id: Id, cancel: CancellationToken) -> Ticket {
        let (sender, events) = mpsc::unbounded_channel();
        state.tickets.insert(id, sender);
        Ticket { client: self.clone(), id, events, cancel, needs_stop: true }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    /// Changes the state, and sends what the planner then wants. The lock is held throughout, which keeps the
    /// requests in order.
    fn with_state<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state);
        for request in state.planner.take_requests() {
            // If a cell could not be asked for, starting its job fails.
            let _ = self.send(&request);
        }
        if let Some(due) = state.planner.due()
            && state.housekeeping_due.is_none_or(|planned| due < planned)
        {
            state.housekeeping_due = Some(due);
            self.replan.notify_one();
        }
        result
    }

    async fn housekeeping(self: Arc<Self>) {
        loop {
            let due = self.with_state(|state| {
                state.planner.housekeeping(now());
                state.housekeeping_due = state.planner.due();
                state.housekeeping_due
            });
            match due {
                Some(due) => {
                    _ = tokio::time::timeout(due.saturating_sub(now()), self.replan.notified()).await
                }
                None => self.replan.notified().await,
            }
        }
    }

    async fn dispatch(self: Arc<Self>, readiness: UnixDatagram, lifecycle: mpsc::UnboundedSender<Lifecycle>) {
        loop {
            match readiness.async_io(Interest::READABLE, || self.channel.try_receive()).await {
                Ok(event) => self.on_event(event, &lifecycle),
                Err(error) => match self.stand_in_for(&error) {
                    Some(Event::Reload { kind, began, candidate: Err(cause) }) => {
                        let reload = Reload { kind, began, needs_answer: true, candidate: Err(cause) };
                        let _ = lifecycle.send(Lifecycle::Reload(reload));
                    }
                    Some(event) => self.on_event(event, &lifecycle),
                    None => break,
                },
            }
        }
        self.exit_with_supervisor();
        self.state().tickets.clear();
    }

    /// An event whose descriptors did not fit fails only the cell or the reload that it was about.
    fn stand_in_for(&self, error: &io::Error) -> Option<Event> {
        #[derive(serde::Deserialize)]
        enum About {
            Reload { kind: ReloadKind, began: Duration },
        }
        let (bad, failure) = (BadMessage::of(error)?, Failure::from_error(error));
        if let Some(id) = cell_of(bad) {
            self.with_state(|state| state.planner.stop(id));
            return Some(Event::Cell { id, event: CellEvent::Failed(failure) });
        }
        let About::Reload { kind, began } = serde_json::from_slice(&bad.bytes).ok()?;
        Some(Event::Reload { kind, began, candidate: Err(failure.message) })
    }

    /// Sending on either kind of channel fails only when nobody waits for the event any more.
    fn on_event(&self, event: Event, lifecycle: &mpsc::UnboundedSender<Lifecycle>) {
        match event {
            Event::Cell { id, event } => self.with_state(|state| {
                state.planner.on_cell_event(id, &event, now());
                if let Some(ticket) = state.tickets.get(&id)
                    && !matches!(event, CellEvent::Ready)
                {
                    let _ = ticket.send(event);
                }
            }),
            Event::TemplateReady { id, modules, private_bytes } => self.with_state(|state| {
                if let Some(key) = state.planner.on_template_ready(id, private_bytes, now()) {
                    let modules = Arc::new(modules.split(' ').map(String::from).collect());
                    state.preloaded.insert((key.root, key.runtime, key.preloads), modules);
                }
            }),
            Event::TemplateFailed { id, failure } => {
                self.with_state(|state| state.planner.on_template_failed(id, failure, now()));
            }
            Event::Reload { kind, began, candidate } => {
                let needs_answer = candidate.is_ok();
                let candidate = candidate
                    .and_then(|generation| {
                        Settings::receive(generation).map_err(|error| format!("{error:#}"))
                    })
                    .map(Box::new);
                let _ = lifecycle.send(Lifecycle::Reload(Reload { kind, began, needs_answer, candidate }));
            }
            Event::Ping => _ = self.send(&Request::Pong),
            Event::Drain => _ = lifecycle.send(Lifecycle::Drain),
        }
    }

    /// A gateway is killed when its supervisor dies, but a moment after the channel closes. In that moment it
    /// would fail its jobs, and keep those failures as their results, where the next daemon would run them.
    fn exit_with_supervisor(&self) {
        if self.is_gateway {
            tracing::error!("the supervisor is gone");
            crate::log::flush();
            std::process::exit(1);
        }
    }
}

/// One job's hold on its cell, and that cell's events. Dropping it before the last event stops the job.
pub struct Ticket {
    client: Arc<Client>,
    id: Id,
    events: mpsc::UnboundedReceiver<CellEvent>,
    cancel: CancellationToken,
    needs_stop: bool,
}

impl Ticket {
    pub async fn next(&mut self) -> Result<CellEvent, Problem> {
        loop {
            tokio::select! {
                event = self.events.recv() => {
                    if matches!(event, None | Some(CellEvent::Ended(_) | CellEvent::Failed(_))) {
                        self.needs_stop = false;
                    }
                    return event.ok_or_else(|| Problem::fault("the supervisor died"));
                }
                () = self.cancel.cancelled(), if self.needs_stop => self.stop(),
            }
        }
    }

    pub fn ask(&self, request: CellRequest) -> Result<(), Problem> {
        self.client.send(&Request::Cell { id: self.id, request })
    }

    pub fn handle(&self) -> CellHandle {
        CellHandle { client: self.client.clone(), id: self.id }
    }

    pub fn stop(&mut self) {
        if std::mem::take(&mut self.needs_stop) {
            self.client.with_state(|state| state.planner.stop(self.id));
        }
    }
}

/// For making requests about a cell, while its [`Ticket`] waits for events elsewhere.
pub struct CellHandle {
    client: Arc<Client>,
    id: Id,
}

impl CellHandle {
    pub fn ask(&self, request: CellRequest) -> Result<(), Problem> {
        self.client.send(&Request::Cell { id: self.id, request })
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.stop();
        self.client.state().tickets.remove(&self.id);
    }
}

/// What the last event of a job that has started says.
pub fn outcome(event: CellEvent) -> Result<Outcome, Problem> {
    match event {
        CellEvent::Ended(outcome) => Ok(outcome),
        CellEvent::Failed(failure) if failure.kind == FailureKind::Fault => Err(Problem::fault(failure)),
        // The job has run, so it cannot be refused any more. But this says nothing of its runtime.
        CellEvent::Failed(failure) => {
            Err(Problem { origin: ProblemCause::Shortage, ..Problem::fault(failure) })
        }
        _ => Err(Problem::fault("the supervisor spoke out of turn")),
    }
}
