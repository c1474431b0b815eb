//! The event loop over the client's requests, signals, the cells and their deadlines.

use super::catalog::Catalog;
use super::cells::Cells;
use super::link::Link;
use super::protocol::{Event, Request, Settings, pack};
use super::slot::Source;
use crate::cell::{Host, Site, now};
use crate::config::Config;
use crate::sys::channel::{Channel, exactly};
use crate::sys::process::reap;
use anyhow::Result;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

/// Tokens whose two low bits are 0 are no cell's.
const SIGNALS: u64 = 0;
const LINK: u64 = 4;
const MAX_CELLS: u64 = 1900;
/// The gateway has the same limit on descriptors, keeps a quarter of it for cells, and needs five for each.
const DESCRIPTORS_PER_CELL: u64 = 20;
const SHUTDOWN_WAIT: Duration = Duration::from_secs(10);

/// What the engine leaves to its owner.
pub enum Notice {
    Signal(Signal),
    /// With its raw wait status.
    ChildEnded(Pid, i32),
    ClientReady,
    Pong,
    /// Its jobs have been ended.
    ClientGone,
}

pub struct Engine {
    cells: Cells,
    epoll: Rc<Epoll>,
    signals: SignalFd,
    link: Option<Link>,
    client_ready: bool,
}

fn site_for(host: Rc<Host>, catalog: &Catalog) -> Result<Site> {
    let site = Site::new(host, &catalog.runtimes)?;
    site.check_hidden(catalog.config.secret_paths().iter().map(AsRef::as_ref))?;
    Ok(site)
}

impl Engine {
    pub fn new(config: Config) -> Result<Self> {
        let catalog = Catalog::load(config)?;
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        let most_cells = MAX_CELLS.min(most_files.saturating_sub(256) / DESCRIPTORS_PER_CELL) as usize;
        // Jobs need a limit of 1, and can only be given it if this process may have it.
        let _ = setrlimit(Resource::RLIMIT_CORE, 1, 1);
        let handled = SigSet::from_iter([Signal::SIGCHLD, Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
        handled.thread_block()?;
        let signals = SignalFd::with_flags(&handled, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        let epoll = Rc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        epoll.add(&signals, EpollEvent::new(EpollFlags::EPOLLIN, SIGNALS))?;
        let host = Host::probe()?.require(&catalog.config.sandbox.allow_missing)?;
        let site = site_for(Rc::new(host), &catalog)?;
        let cells = Cells::new(site, catalog, epoll.clone(), most_cells);
        Ok(Self { cells, epoll, signals, link: None, client_ready: false })
    }

    pub fn config(&self) -> &Config {
        &self.cells.catalog.config
    }

    pub fn settings(&self) -> Settings {
        self.cells.catalog.settings(&self.cells.site.host, self.cells.most_for_jobs() as u64)
    }

    /// Changes nothing unless all of it loads. Running jobs keep their cells.
    pub fn reload(&mut self, config: Config) -> Result<()> {
        let catalog = Catalog::load(config)?.succeed(&self.cells.catalog);
        self.cells.site = site_for(self.cells.site.host.clone(), &catalog)?;
        self.cells.catalog = catalog;
        self.cells.empty_pools();
        Ok(())
    }

    pub fn connect(&mut self, channel: Channel) -> Result<()> {
        self.disconnect();
        self.client_ready = false;
        crate::sys::process::trim_heap();
        self.link = Some(Link::new(channel, &self.epoll, LINK)?);
        Ok(())
    }

    /// Ends every job, since nobody is left to get its result.
    pub fn disconnect(&mut self) {
        self.client_ready |= self.link.take().is_some_and(|link| link.close(&self.epoll));
        self.cells.events.clear();
        self.cells.end_all();
    }

    /// Whether the latest client said that it was ready. Ask after [`Self::disconnect`]: a client's death can
    /// be seen before its last requests are read.
    pub fn client_was_ready(&self) -> bool {
        self.client_ready
    }

    pub fn send(&mut self, event: Event, fds: Vec<OwnedFd>) {
        self.cells.events.push((event, fds));
    }

    /// Waits until something happens or the clock of [`now`] reaches `until`, and handles it.
    pub fn turn(&mut self, until: Option<Duration>) -> Result<Vec<Notice>> {
        let mut notices = Vec::new();
        self.flush(&mut notices);
        let timeout = match self.cells.due().into_iter().chain(until).min() {
            _ if !notices.is_empty() => EpollTimeout::ZERO,
            None => EpollTimeout::NONE,
            Some(due) => {
                due.saturating_sub(now()).as_micros().div_ceil(1000).try_into().unwrap_or(EpollTimeout::MAX)
            }
        };
        let mut ready = [EpollEvent::empty(); 64];
        let count = match self.epoll.wait(&mut ready, timeout) {
            Err(Errno::EINTR) => 0,
            other => other?,
        };
        for event in &ready[..count] {
            match (event.data(), Source::decode(event.data())) {
                (_, Some((cell, source))) => self.cells.on_ready(cell, source, event.events()),
                (SIGNALS, _) => self.read_signals(&mut notices)?,
                _ => self.read_request(&mut notices),
            }
            self.flush(&mut notices);
        }
        self.cells.check_deadlines();
        // Answers go out before the slow work of making and removing cgroups.
        self.flush(&mut notices);
        self.cells.tend();
        Ok(notices)
    }

    /// Ends every cell, and waits for each so that its cgroup can be removed.
    pub fn shut_down(mut self) -> Result<()> {
        self.disconnect();
        let deadline = now() + SHUTDOWN_WAIT;
        while !self.cells.is_empty() && now() < deadline {
            self.turn(Some(deadline))?;
        }
        while let Ok(Some(_)) = reap(false) {}
        Ok(())
    }

    fn flush(&mut self, notices: &mut Vec<Notice>) {
        let Some(link) = &mut self.link else { return self.cells.events.clear() };
        self.cells.events.drain(..).for_each(|(event, fds)| link.queue(event, fds));
        if link.flush(&self.epoll).is_err() {
            self.disconnect();
            notices.push(Notice::ClientGone);
        }
    }

    fn read_signals(&mut self, notices: &mut Vec<Notice>) -> Result<()> {
        while let Some(received) = self.signals.read_signal()? {
            match Signal::try_from(received.ssi_signo as i32)? {
                Signal::SIGCHLD => {
                    while let Ok(Some((pid, status))) = reap(false) {
                        self.cells.on_death(pid);
                        notices.push(Notice::ChildEnded(pid, status));
                    }
                }
                signal => notices.push(Notice::Signal(signal)),
            }
        }
        Ok(())
    }

    fn read_request(&mut self, notices: &mut Vec<Notice>) {
        let (request, fds) = match self.link.as_ref().map_or(Ok(None), Link::receive) {
            Ok(Some(message)) => message,
            Ok(None) => return,
            Err(_) => {
                self.disconnect();
                return notices.push(Notice::ClientGone);
            }
        };
        match request {
            Request::Ready => {
                self.client_ready = true;
                notices.push(Notice::ClientReady)
            }
            Request::Pong => notices.push(Notice::Pong),
            Request::Step { job, step } => self.cells.step(job, step, &fds),
            Request::Stop { job } => self.cells.stop(job),
            Request::Prepare { warm, policy, limits, pinned } => {
                self.cells.prepare(warm, &policy, limits, pinned)
            }
            Request::Pools { job } => {
                self.send(Event::Pools { job }, pack(&self.cells.status()).into_iter().collect())
            }
            Request::Run { job, policy, limits, warm, features } => {
                let archives = exactly(fds).map_err(anyhow::Error::from);
                if let Err(error) = archives
                    .and_then(|archives| self.cells.run(job, &policy, limits, warm, features, archives))
                {
                    self.send(Event::Failed { job, failure: error.into() }, vec![]);
                }
            }
        }
    }
}
