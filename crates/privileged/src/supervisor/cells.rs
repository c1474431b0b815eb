//! Every cell and template. It builds what the client asks for within the caps, and passes each event to the cell
//! that it concerns.

use super::cell::Cell;
use super::deadlines::Deadlines;
use super::disk_helpers::DiskHelpers;
use super::factories::{Factories, Loaded};
use super::inspect::OutsideView;
use super::loading::DiskHelperRequest;
use super::managed_cell::{LoopContext, ManagedCell};
use super::poller::{Poller, Source, Token};
use super::templates::Templates;
use crate::cell::plan::{CellPlan, MainProcess};
use crate::factory::messages::FactoryRequest;
use crate::failure::failure_of;
use crate::host::Host;
use crate::host::cgroup::Cgroup;
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashMap;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::time::Duration;
use wire::channel::Channel;
use wire::protocol::{CellEvent, CellRequest, CellSpec, Event, Id, Launch, MAX_ID, TemplateSpec};
use wire::{CellLimits, Failure, FailureKind, Fd, now};

const CLEAR_AGAIN: Duration = Duration::from_millis(20);

pub struct Cells {
    // These are dropped before the host, whose cgroup holds theirs.
    cells: HashMap<Id, ManagedCell>,
    dead: Vec<ManagedCell>,
    pub templates: Templates,
    pub factories: Factories,
    pub disk_helpers: DiskHelpers,
    deadlines: Deadlines,
    /// For the client.
    pub events: Vec<Event>,
    /// Above every id so far.
    next_id: Id,
    outside: OutsideView,
    poller: Rc<Poller>,
    host: Rc<Host>,
}

impl Cells {
    pub fn new(first: Loaded, host: Rc<Host>, poller: Rc<Poller>) -> Result<Self> {
        Ok(Self {
            cells: HashMap::new(),
            dead: Vec::new(),
            templates: Templates::default(),
            factories: Factories::new(first, host.clone(), poller.clone()),
            disk_helpers: DiskHelpers::default(),
            deadlines: Deadlines::default(),
            events: Vec::new(),
            next_id: 1,
            outside: OutsideView::of(&host)?,
            poller,
            host,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.cells.is_empty() && self.dead.is_empty() && self.templates.all.is_empty()
    }

    /// The first id for a new client. It starts again if an earlier client has used up nearly all.
    pub fn first_free_id(&self) -> Id {
        if self.next_id < MAX_ID / 2 { self.next_id } else { 1 }
    }

    /// Ends every cell and template, with no word to the client.
    pub fn end_all(&mut self) {
        let ids: Vec<Id> = self.cells.keys().copied().collect();
        for id in ids {
            self.with_cell(id, |cell, context| {
                cell.kill(context.poller);
                Ok(())
            });
        }
        self.templates.released.extend(self.templates.all.keys());
        self.disk_helpers.0.clear();
        self.events.clear();
    }

    pub fn on_request(&mut self, id: Id, request: CellRequest) {
        match request {
            CellRequest::Build(spec) => {
                if let Err(error) = self.build(id, spec) {
                    self.fail(id, failure_of(error));
                }
            }
            request if self.is_live(id) => {
                self.with_cell(id, |cell, context| cell.on_request(request, context))
            }
            CellRequest::Start { .. } => {
                self.fail(id, Failure::new(FailureKind::Fault, "the cell has ended"))
            }
            // The cell's last event is on its way, and is the only answer.
            _ => {}
        }
    }

    /// Ends the cell, if it exists, and tells the client why.
    pub fn fail(&mut self, id: Id, failure: Failure) {
        if self.is_live(id) {
            self.with_cell(id, |_, _| bail!(failure));
        } else {
            self.events.push(Event::Cell { id, event: CellEvent::Failed(failure) });
        }
    }

    pub fn start_template(&mut self, id: Id, spec: TemplateSpec) {
        let claimed = self.claim_id(id);
        let start = |()| self.templates.start(id, spec, &mut self.factories, &self.host, &self.poller);
        if let Err(error) = claimed.and_then(start) {
            self.events.push(Event::TemplateFailed { id, failure: failure_of(error) });
        }
    }

    pub fn on_ready(&mut self, Token(source, id): Token, is_readable: bool) {
        if source == Source::Template {
            self.events.extend(self.templates.on_ready(id, &self.poller));
        } else {
            self.with_cell(id, |cell, context| cell.on_ready(source, is_readable, context));
        }
    }

    /// When [`Self::check_deadlines`] or [`Self::clear_dead`] next has work.
    pub fn due(&self) -> Option<Duration> {
        let is_clear = self.dead.is_empty() && self.templates.released.is_empty();
        let clear_again = if is_clear { None } else { Some(now() + CLEAR_AGAIN) };
        self.deadlines.earliest().into_iter().chain(clear_again).min()
    }

    pub fn check_deadlines(&mut self) {
        for id in self.deadlines.take_due(now()) {
            if self.cells.get(&id).is_some_and(ManagedCell::awaits_factory) {
                // This also fails the requests that wait behind this one, and frees their cells.
                self.factories.running.clear();
            }
            self.with_cell(id, |cell, _| cell.on_due());
        }
    }

    /// Removes the cgroups of what has died. That is slow, so it comes after the client has had its answers.
    pub fn clear_dead(&mut self) {
        self.dead.retain(|cell| !cell.cell.cgroup.remove_if_empty());
        self.templates.clear_released(&self.poller);
    }

    fn is_live(&self, id: Id) -> bool {
        self.cells.get(&id).is_some_and(|cell| !cell.has_ended())
    }

    fn claim_id(&mut self, id: Id) -> Result<()> {
        let is_free = !self.cells.contains_key(&id) && !self.templates.all.contains_key(&id);
        ensure!(id <= MAX_ID && is_free, "the id {id} is in use or out of range");
        self.next_id = self.next_id.max(id + 1);
        Ok(())
    }

    fn build(&mut self, id: Id, spec: CellSpec) -> Result<()> {
        self.claim_id(id)?;
        let most = self.host.setup.info.most_cells;
        if self.cells.len() as u64 >= most {
            bail!(Failure::new(FailureKind::Shortage, format_args!("all {most} cells are in use")));
        }
        let catalog = self.factories.choose(spec.generation).catalog.clone();
        ensure!(catalog.policies.contains_key(&spec.policy), "the policy is unknown");
        ensure!(spec.limits.is_within(&catalog.ceilings), "the cell's limits are above the ceilings");
        let mut template = None;
        let main = match &spec.launch {
            Launch::Exec => MainProcess::Launcher,
            Launch::Ahead { runtime } => {
                let command = catalog.warm_command(&spec.root, runtime).context("the runtime is unknown")?;
                ensure!(command.preload_groups.is_none(), "the runtime starts from a template");
                MainProcess::Runtime(runtime.clone())
            }
            Launch::Fork { template: id } => {
                let channel = &template.insert(self.templates.get(*id)?).channel;
                MainProcess::Fork(Fd::new(channel.as_fd().try_clone_to_owned()?))
            }
        };

        let lease = self.host.lease()?;
        let mut cgroup = Cgroup::create(&self.host.setup.cgroups, &format!("cell-{id}"))?;
        // For a moment, a template's fork shares the cgroup with its parent. The job's own limits come with the job.
        cgroup.limit(&CellLimits { processes: spec.limits.processes.max(2), ..spec.limits })?;
        let mut disk_helper = None;
        if spec.disk.is_some() || !spec.volumes.is_empty() {
            let (helpers_end, cells_end) = Channel::pair()?;
            let settings = self.factories.choose(spec.generation).configuration.disk_settings.clone();
            let mount = Some((spec.clone(), lease.identity));
            self.disk_helpers.start(&DiskHelperRequest { settings, channel: Fd::new(helpers_end), mount })?;
            disk_helper = Some(Fd::new(cells_end));
        }
        let plan = CellPlan {
            disk_helper,
            root: spec.root.clone(),
            policy: spec.policy.clone(),
            memory_mb: spec.limits.memory_mb,
            disk_mb: spec.limits.disk_mb,
            stack_mb: spec.limits.stack_mb,
            main,
            features: spec.features,
            renames_user: spec.renames_user,
            identity: lease.identity,
            cgroup: cgroup.entry(template.as_ref().map(|template| template.lease.identity.uid))?,
        };
        let (channel, theirs) = Channel::pair().context("cannot create the cell's channel")?;
        self.poller
            .watch(&channel, Token(Source::CellChannel, id))
            .context("cannot watch the cell's channel")?;
        // Nothing may fail after this, since that would free the cgroup and the uid of processes that exist.
        self.factories.send(spec.generation, FactoryRequest::Cell { plan, channel: Fd::new(theirs) })?;
        let cell = ManagedCell::new(id, Cell { spec, catalog, channel, cgroup, lease, main: None }, template);
        self.deadlines.set(id, cell.due());
        self.cells.insert(id, cell);
        Ok(())
    }

    /// Acts on a cell, fails it if that gives an error, and brings its deadline up to date.
    fn with_cell(&mut self, id: Id, act: impl FnOnce(&mut ManagedCell, &mut LoopContext) -> Result<()>) {
        let Some(cell) = self.cells.get_mut(&id) else { return };
        let mut context = LoopContext {
            poller: &self.poller,
            host: &self.host.setup.info,
            outside: &self.outside,
            ceilings: &self.factories.candidate.as_ref().unwrap_or(&self.factories.in_force).catalog.ceilings,
            events: &mut self.events,
        };
        if let Err(error) = act(cell, &mut context) {
            cell.fail(error, &mut context);
        }
        self.deadlines.set(id, cell.due());
        if cell.is_dead() {
            self.dead.extend(self.cells.remove(&id));
        }
    }
}
