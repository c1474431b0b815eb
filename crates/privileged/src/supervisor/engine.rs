//! The event loop over the client's requests, signals, the cells and their deadlines.

use super::cells::Cells;
use super::factories::{Factories, Loaded};
use super::link::Link;
use super::loading::{Configuration, DiskHelperRequest};
use super::poller::{Poller, Source, Token};
use crate::host::{Host, HostSetup};
use crate::log;
use crate::sys::process::reap;
use anyhow::Result;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;
use wire::channel::{BadMessage, Channel};
use wire::log::LogSettings;
use wire::protocol::{CellEvent, Event, Greeting, Request, cell_of};
use wire::{Failure, Fd, now};

const SHUTDOWN_WAIT: Duration = Duration::from_secs(10);
/// So many requests are read in one turn, before the deadlines are looked at again.
const REQUESTS_PER_TURN: usize = 8;

/// What the engine leaves to its owner.
pub enum Notice {
    Signal(Signal),
    /// With its raw wait status.
    ChildEnded(Pid, i32),
    /// One that is about the daemon, and not about a cell or a template.
    Request(Request),
    /// Its cells have been ended.
    ClientGone,
    /// The channel that was watched as [`Source::Loader`] can be read.
    LoaderReplied,
}

pub struct Engine {
    cells: Cells,
    client: Option<Link<Event>>,
    /// Whether the latest client said that it was ready. Read it after [`Self::disconnect`]: a client's death can
    /// be seen before its last requests are read.
    pub client_was_ready: bool,
    notices: Vec<Notice>,
    signals: SignalFd,
    pub poller: Rc<Poller>,
    pub host: Rc<Host>,
}

impl Engine {
    pub fn new(setup: HostSetup, configuration: Configuration, log: LogSettings) -> Result<Self> {
        log::SETTINGS.get_or_init(|| log);
        let host = Rc::new(Host::new(setup));
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        // Jobs need a limit of 1, and can only be given it if this process may have it.
        let _ = setrlimit(Resource::RLIMIT_CORE, 1, 1);
        let handled = SigSet::from_iter([Signal::SIGCHLD, Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
        handled.thread_block()?;
        let signals = SignalFd::with_flags(&handled, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        let poller = Rc::new(Poller::new()?);
        poller.watch(&signals, Token(Source::Signals, 0))?;
        let cells = Cells::new(Loaded::new(1, configuration)?, host.clone(), poller.clone())?;
        Ok(Self { cells, client: None, client_was_ready: false, notices: Vec::new(), signals, poller, host })
    }

    pub fn factories(&mut self) -> &mut Factories {
        &mut self.cells.factories
    }

    /// Greets a new client, in place of any other.
    pub fn connect(&mut self, channel: Channel, sockets: Vec<Fd>) -> Result<()> {
        self.disconnect();
        self.client_was_ready = false;
        let generation = self.factories().in_force.for_client();
        channel.try_send(&Greeting { first_id: self.cells.first_free_id(), generation, sockets })?;
        self.client = Some(Link::new(channel, self.poller.clone(), Token(Source::Client, 0))?);
        Ok(())
    }

    /// Ends every job, since nobody is left to get its result.
    pub fn disconnect(&mut self) {
        if let Some(link) = self.client.take() {
            self.client_was_ready |= has_unread_ready(&link.channel);
        }
        self.cells.end_all();
    }

    pub fn send(&mut self, event: Event) {
        self.cells.events.push(event);
    }

    /// Waits until something happens or the clock of [`now`] reaches `until`, and handles it.
    pub fn turn(&mut self, until: Option<Duration>) -> Result<Vec<Notice>> {
        self.flush();
        let due = if self.notices.is_empty() {
            self.cells.due().into_iter().chain(until).min()
        } else {
            Some(now())
        };
        for (token, is_readable) in self.poller.wait(due.map(|due| due.saturating_sub(now())))? {
            match token {
                Token(Source::Signals, _) => self.read_signals()?,
                Token(Source::Client, _) => self.read_requests(),
                Token(Source::Loader, _) => self.notices.push(Notice::LoaderReplied),
                Token(Source::Factory, generation) => self.factories().on_ready(generation),
                _ => self.cells.on_ready(token, is_readable),
            }
            self.flush();
        }
        self.cells.check_deadlines();
        self.flush();
        self.cells.clear_dead();
        Ok(std::mem::take(&mut self.notices))
    }

    /// Ends every cell, and waits for each so that its cgroup can be removed.
    pub fn shut_down(mut self) -> Result<()> {
        self.disconnect();
        self.factories().stop_all();
        let deadline = now() + SHUTDOWN_WAIT;
        while !self.cells.is_empty() && now() < deadline {
            self.turn(Some(deadline))?;
        }
        while let Ok(Some(_)) = reap(false) {}
        Ok(())
    }

    fn flush(&mut self) {
        self.cells.factories.flush();
        let Some(client) = &mut self.client else { return self.cells.events.clear() };
        for event in self.cells.events.drain(..) {
            client.queue(event);
        }
        match client.flush() {
            Ok(undeliverable) => {
                for (event, error) in undeliverable {
                    self.on_undeliverable(event, &error);
                }
            }
            Err(_) => self.lose_client(),
        }
    }

    /// Only what the event was about fails. Other events have no descriptors, and always fit a message.
    fn on_undeliverable(&mut self, event: Event, error: &io::Error) {
        let failure = Failure::from_error(error);
        match event {
            Event::Cell { id, event } if !matches!(event, CellEvent::Failed(_)) => {
                self.cells.fail(id, failure)
            }
            Event::Reload { kind, began, candidate: Ok(_) } => {
                self.send(Event::Reload { kind, began, candidate: Err(failure.message.clone()) });
                self.notices.push(Notice::Request(Request::Reloaded(Err(failure.message))));
            }
            _ => return self.lose_client(),
        }
        self.flush();
    }

    fn lose_client(&mut self) {
        self.disconnect();
        self.notices.push(Notice::ClientGone);
    }

    fn read_signals(&mut self) -> Result<()> {
        while let Some(received) = self.signals.read_signal()? {
            match Signal::try_from(received.ssi_signo as i32)? {
                Signal::SIGCHLD => {
                    while let Ok(Some((pid, status))) = reap(false) {
                        self.cells.disk_helpers.0.remove(&pid);
                        self.notices.push(Notice::ChildEnded(pid, status));
                    }
                }
                signal => self.notices.push(Notice::Signal(signal)),
            }
        }
        Ok(())
    }

    fn read_requests(&mut self) {
        for _ in 0..REQUESTS_PER_TURN {
            let Some(client) = &self.client else { return };
            match client.channel.try_receive() {
                Ok(request) => self.on_request(request),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => match BadMessage::of(&error).map(cell_of) {
                    Some(Some(id)) => self.cells.fail(id, Failure::from_error(&error)),
                    Some(None) => log::warn("ignored a malformed message from the gateway"),
                    None => self.lose_client(),
                },
            }
            self.flush();
        }
    }

    fn on_request(&mut self, request: Request) {
        match request {
            Request::Cell { id, request } => self.cells.on_request(id, request),
            Request::StartTemplate { id, spec } => self.cells.start_template(id, spec),
            Request::DropTemplate { id } => self.cells.templates.release(id),
            // If none can be started, the client sees its channel close.
            Request::DiskHelper(channel) => {
                let settings = self.factories().in_force.configuration.disk_settings.clone();
                _ = self.cells.disk_helpers.start(&DiskHelperRequest { settings, channel, mount: None });
            }
            request => {
                self.client_was_ready |= matches!(request, Request::Ready);
                self.notices.push(Notice::Request(request));
            }
        }
    }
}

/// Whether [`Request::Ready`] is among the unread requests, which are dropped.
fn has_unread_ready(client: &Channel) -> bool {
    // First, so that a client which still lives cannot keep this reading.
    client.close_for_receiving().is_ok()
        && std::iter::from_fn(|| client.try_receive().ok()).any(|request| matches!(request, Request::Ready))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unread_ready_is_found_whether_or_not_the_client_has_gone() {
        for (ready, gone) in [(true, true), (true, false), (false, true), (false, false)] {
            let (ours, client) = Channel::pair().unwrap();
            // Left unread, this makes the client's going a reset.
            ours.send(&Event::Ping).unwrap();
            client.send(&Request::Pong).unwrap();
            client.send(if ready { &Request::Ready } else { &Request::Pong }).unwrap();
            let _living = if gone { None } else { Some(client) };
            assert_eq!(has_unread_ready(&ours), ready);
        }
    }
}
