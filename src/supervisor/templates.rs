//! Starts templates on first use, replaces them now and then, and ends those that nobody needs.

use super::protocol::Event;
use crate::cell::{Failure, FailureKind, Site, Template, TemplateCommand, archive, now};
use crate::runtime::{Preloads, Runtime, Warm};
use crate::sys::channel::Channel;
use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};
use nix::unistd::Pid;
use std::collections::HashMap;
use std::time::Duration;

/// Forks share an address layout and a hash seed, so a template is replaced after either.
const MOST_FORKS: u32 = 10_000;
const LONGEST_LIFE: Duration = Duration::from_secs(600);
const START_TIMEOUT: Duration = Duration::from_secs(120);
/// After a template fails to start, its jobs run cold for a pause that doubles with each failure in a row.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const CLEAR_AGAIN: Duration = Duration::from_millis(20);
const MOST_TEMPLATES: usize = 64;

/// A template serves one tenant.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lineage {
    pub runtime: String,
    pub preloads: Preloads,
    pub tenant: String,
    pub stack_mb: u64,
}

#[derive(PartialEq)]
enum State {
    Starting,
    Ready,
    /// Killed, and not yet reaped.
    Ending,
}

struct Entry {
    lineage: Lineage,
    template: Template,
    state: State,
    born: Duration,
    used: Duration,
    forks: u32,
}

/// A template failed to start, and is not tried again for a while.
struct Backoff {
    failure: Failure,
    until: Duration,
    pause: Duration,
}

#[derive(Default)]
pub struct Templates {
    /// By epoll token.
    entries: HashMap<u64, Entry>,
    failed: HashMap<Lineage, Backoff>,
    reaped: Vec<Template>,
}

impl Templates {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.reaped.is_empty()
    }

    pub fn ready(&self) -> impl Iterator<Item = &Lineage> {
        self.entries.values().filter(|entry| entry.state == State::Ready).map(|entry| &entry.lineage)
    }

    /// Why the lineage has no template, unless another try is under way.
    pub fn failure(&self, lineage: &Lineage) -> Option<&Failure> {
        let backoff = self.failed.get(lineage)?;
        if now() < backoff.until { Some(&backoff.failure) } else { None }
    }

    /// If there is no room for the lineage's template, ends the one that has gone unused for longest.
    pub fn make_room_for(&mut self, lineage: &Lineage) {
        let is_coming = |entry: &Entry| entry.lineage == *lineage || entry.state == State::Ending;
        if self.entries.len() < MOST_TEMPLATES || self.entries.values().any(is_coming) {
            return;
        }
        let ready = self.entries.iter().filter(|(_, entry)| entry.state == State::Ready);
        let oldest = ready.min_by_key(|(_, entry)| entry.used).map(|(token, _)| *token);
        self.end(|token, _| Some(token) == oldest);
    }

    /// Where a cell asks for a fork, if a template is ready.
    pub fn channel(&mut self, lineage: &Lineage) -> Option<&Channel> {
        let entry = self
            .entries
            .values_mut()
            .find(|entry| entry.state == State::Ready && entry.lineage == *lineage)?;
        (entry.used, entry.forks) = (now(), entry.forks + 1);
        Some(&entry.template.channel)
    }

    /// Whether one should be started: there is none, or it is due to be replaced.
    pub fn wants(&mut self, lineage: &Lineage) -> bool {
        let now = now();
        self.failed.retain(|_, failure| now < failure.until + LONGEST_PAUSE);
        let serves = |entry: &Entry| match entry.state {
            State::Starting => true,
            State::Ready => entry.forks < MOST_FORKS && now < entry.born + LONGEST_LIFE,
            State::Ending => false,
        };
        !self.entries.values().any(|entry| entry.lineage == *lineage && serves(entry))
            && self.failed.get(lineage).is_none_or(|failure| failure.until <= now)
            && self.entries.len() < MOST_TEMPLATES
    }

    pub fn start(
        &mut self,
        lineage: &Lineage,
        runtime: &Runtime,
        warm: &Warm,
        site: &Site,
        epoll: &Epoll,
        token: u64,
    ) {
        let (argv, env) = runtime.warm_command(warm, lineage.preloads);
        let start = || -> Result<Template> {
            let channels = Channel::pair()?;
            // Its only message is its greeting. Its death comes as a signal.
            let flags = EpollFlags::EPOLLIN | EpollFlags::EPOLLONESHOT;
            epoll.add(&channels.0, EpollEvent::new(flags, token))?;
            let words = archive::command(&argv, &env);
            site.start_template(token, &TemplateCommand { words, stack_mb: lineage.stack_mb }, channels)
        };
        match start() {
            Ok(template) => {
                let entry = Entry {
                    lineage: lineage.clone(),
                    template,
                    state: State::Starting,
                    born: now(),
                    used: now(),
                    forks: 0,
                };
                self.entries.insert(token, entry);
            }
            Err(error) => self.give_up(lineage.clone(), error),
        }
    }

    /// If the template is now ready, gives its lineage and the event that tells the client its modules.
    pub fn on_greeting(&mut self, token: u64) -> Option<(Lineage, Event)> {
        let entry = self.entries.get_mut(&token).filter(|entry| entry.state == State::Starting)?;
        let lineage = entry.lineage.clone();
        match entry.template.greet() {
            Ok(modules) => {
                (entry.state, entry.used) = (State::Ready, now());
                self.failed.remove(&lineage);
                self.end(|other, entry| other != token && entry.lineage == lineage);
                let event = Event::Preloaded {
                    runtime: lineage.runtime.clone(),
                    preloads: lineage.preloads,
                    modules,
                };
                Some((lineage, event))
            }
            Err(error) => {
                self.end(|other, _| other == token);
                self.give_up(lineage, error);
                None
            }
        }
    }

    /// Gives the lineage of a template that died in service.
    pub fn on_death(&mut self, pid: Pid) -> Option<Lineage> {
        let token = *self.entries.iter().find(|(_, entry)| entry.template.pid == pid)?.0;
        self.on_greeting(token);
        let Entry { lineage, state, template, .. } = self.entries.remove(&token)?;
        self.reaped.push(template);
        (state == State::Ready).then(|| {
            tracing::warn!("a {} template died; starting another", lineage.runtime);
            lineage
        })
    }

    /// Drops the dead ones that no fork holds back. A fork lets go before its cell is ready or dead.
    pub fn clear_reaped(&mut self) {
        self.reaped.retain(|template| !template.clear());
    }

    /// When [`Self::clear_reaped`] or [`Self::end_overdue`] next has work. A fork is no child of this process,
    /// so nothing tells of its leaving, and the first has to be tried again and again.
    pub fn due(&self) -> Option<Duration> {
        let starting = self.entries.values().filter(|entry| entry.state == State::Starting);
        let clear_again = if self.reaped.is_empty() { None } else { Some(now() + CLEAR_AGAIN) };
        starting.map(|entry| entry.born + START_TIMEOUT).chain(clear_again).min()
    }

    /// Ends those that have taken too long to start.
    pub fn end_overdue(&mut self) {
        let now = now();
        let is_overdue = |entry: &Entry| entry.state == State::Starting && now >= entry.born + START_TIMEOUT;
        let overdue: Vec<_> = self
            .entries
            .values()
            .filter(|entry| is_overdue(entry))
            .map(|entry| entry.lineage.clone())
            .collect();
        self.end(|_, entry| is_overdue(entry));
        for lineage in overdue {
            self.give_up(lineage, anyhow::anyhow!("it did not start in {} s", START_TIMEOUT.as_secs()));
        }
    }

    /// Ends those that no pool `needs`, then idle ones, oldest first, until the rest fit `budget`.
    pub fn trim(&mut self, needs: impl Fn(&Lineage) -> bool, idle_since: Duration, mut budget: u64) {
        self.end(|_, entry| !needs(&entry.lineage) && entry.used <= idle_since);
        let mut ready: Vec<_> =
            self.entries.iter().filter(|(_, entry)| entry.state == State::Ready).collect();
        // Those with no preloads are small, and serve most jobs.
        ready.sort_by_key(|(_, entry)| {
            (entry.lineage.preloads != Preloads::default(), std::cmp::Reverse(entry.used))
        });
        let mut surplus = Vec::new();
        for (token, entry) in ready {
            match budget.checked_sub(entry.template.resident_bytes()) {
                None if entry.used <= idle_since => surplus.push(*token),
                left => budget = left.unwrap_or(0),
            }
        }
        self.end(|token, _| surplus.contains(&token));
    }

    pub fn end_all(&mut self) {
        self.failed.clear();
        self.end(|_, _| true);
    }

    fn end(&mut self, chosen: impl Fn(u64, &Entry) -> bool) {
        for (_, entry) in self.entries.iter_mut().filter(|(token, entry)| chosen(**token, entry)) {
            entry.template.kill();
            entry.state = State::Ending;
        }
    }

    fn give_up(&mut self, lineage: Lineage, error: anyhow::Error) {
        tracing::warn!("a {} template cannot be used, so its jobs start cold: {error:#}", lineage.runtime);
        let pause = self.failed.get(&lineage).map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(2 * last.pause));
        let mut failure = Failure::from(error);
        if failure.kind == FailureKind::Fault {
            failure.kind = FailureKind::NoTemplate;
        }
        self.failed.insert(lineage, Backoff { failure, until: now() + pause, pause });
    }
}
