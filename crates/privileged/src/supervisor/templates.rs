//! The templates that the client has asked for. It decides which to keep; this starts, checks and ends them.

use super::factories::Factories;
use super::inspect;
use super::poller::{Poller, Source, Token};
use crate::factory::messages::{FactoryRequest, TemplateEvent, TemplatePlan};
use crate::failure::failure_of;
use crate::host::cgroup::Cgroup;
use crate::host::{Host, Identity, Lease};
use crate::sys::process::pidfd_kill;
use anyhow::{Context, Result, bail, ensure};
use std::cell::{Cell, OnceCell};
use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::rc::Rc;
use wire::channel::Channel;
use wire::protocol::{Event, Id, TemplateSpec};
use wire::{CellLimits, Failure, FailureKind, Fd};

/// With the cells, this fits the realm's block of ids.
const MOST_TEMPLATES: usize = 128;
const LIMITS: CellLimits = CellLimits { memory_mb: 2048, processes: 1024, ..CellLimits::GREATEST };

/// Each cell that is being built from it holds it too, which keeps it alive until it has forked.
pub struct Template {
    /// Cells send their requests for a fork here.
    pub channel: Channel,
    pidfd: OnceCell<Fd>,
    is_ready: Cell<bool>,
    cgroup: Cgroup,
    pub lease: Lease,
}

#[derive(Default)]
pub struct Templates {
    pub all: HashMap<Id, Rc<Template>>,
    /// Those that the client has dropped, or that have failed. See [`Self::clear_released`].
    pub released: HashSet<Id>,
}

impl Templates {
    /// `id` is new.
    pub fn start(
        &mut self,
        id: Id,
        spec: TemplateSpec,
        factories: &mut Factories,
        host: &Host,
        poller: &Poller,
    ) -> Result<()> {
        let has_room = self.all.len() < MOST_TEMPLATES;
        ensure!(has_room, Failure::new(FailureKind::Shortage, "all templates are in use"));
        let (generation, catalog) = (spec.generation, &factories.choose(spec.generation).catalog);
        let command = catalog.warm_command(&spec.root, &spec.runtime).context("the runtime is unknown")?;
        ensure!(command.preload_groups.is_some(), "the runtime has no template");
        ensure!((1..=catalog.ceilings.stack_mb).contains(&spec.stack_mb), "the stack is above the ceiling");

        let lease = host.lease()?;
        let mut cgroup = Cgroup::create(&host.setup.cgroups, &format!("template-{id}"))?;
        cgroup.limit(&CellLimits { cpu_percent: 100 * host.setup.info.cores, ..LIMITS })?;
        // On v2, the realm's owning group may clone from one of the daemon's cgroups into another that it can write to.
        let identity = Identity { gid: host.setup.realm.owner.gid, ..lease.identity };
        let plan = TemplatePlan { spec, identity, cgroup: cgroup.entry(None)? };
        let (channel, theirs) = Channel::pair()?;
        poller.watch(&channel, Token(Source::Template, id))?;
        factories.send(generation, FactoryRequest::Template { plan, channel: Fd::new(theirs) })?;
        let template = Template { channel, pidfd: OnceCell::new(), is_ready: false.into(), cgroup, lease };
        self.all.insert(id, Rc::new(template));
        Ok(())
    }

    /// For a cell to fork from.
    pub fn get(&self, id: Id) -> Result<Rc<Template>> {
        match self.all.get(&id) {
            Some(template) if template.is_ready.get() && !self.released.contains(&id) => Ok(template.clone()),
            _ => bail!("its template has gone"),
        }
    }

    pub fn release(&mut self, id: Id) {
        if self.all.contains_key(&id) {
            self.released.insert(id);
        }
    }

    /// Gives what the client should be told.
    pub fn on_ready(&mut self, id: Id, poller: &Poller) -> Option<Event> {
        let template = self.all.get(&id)?;
        let error = match template.read_event(id) {
            Ok(event) => return event,
            Err(error) => error,
        };
        poller.forget(&template.channel);
        template.kill();
        let is_news = self.released.insert(id);
        if is_news { Some(Event::TemplateFailed { id, failure: failure_of(error) }) } else { None }
    }

    /// Kills the released ones that no cell is waiting for, and forgets each once its cgroup is empty. A fork keeps
    /// its template's cgroup and uid in use until it has entered its cell, and nothing tells when that is, so call
    /// this again and again while any is released.
    pub fn clear_released(&mut self, poller: &Poller) {
        let is_gone = |template: &Rc<Template>| {
            let is_needed = Rc::strong_count(template) > 1;
            if !is_needed {
                template.kill();
            }
            !is_needed && template.cgroup.remove_if_empty()
        };
        for id in self.released.extract_if(|id| self.all.get(id).is_none_or(is_gone)).collect::<Vec<_>>() {
            if let Some(template) = self.all.remove(&id) {
                poller.forget(&template.channel);
            }
        }
    }
}

impl Template {
    fn read_event(&self, id: Id) -> Result<Option<Event>> {
        let event = match self.channel.try_receive() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            other => other.context("it died")?,
        };
        match (event, self.pidfd.get()) {
            (TemplateEvent::Born { pidfd }, None) => {
                self.pidfd.get_or_init(|| pidfd);
                Ok(None)
            }
            (TemplateEvent::Ready(modules), Some(pidfd)) if !self.is_ready.get() => {
                let private_bytes = inspect::template(pidfd)?;
                self.is_ready.set(true);
                Ok(Some(Event::TemplateReady { id, modules, private_bytes }))
            }
            (TemplateEvent::Failed(error), _) => bail!(error),
            _ => bail!("it reported out of turn"),
        }
    }

    fn kill(&self) {
        if let Some(pidfd) = self.pidfd.get() {
            pidfd_kill(pidfd);
        }
    }
}
