//! Every cell and template: finds each job a cell, and keeps the pools filled.

use super::catalog::Catalog;
use super::pools::{Kind, Pools, SHRINK_AFTER};
use super::protocol::{Event, PoolStatus, Step, WarmChoice};
use super::slot::{Assignment, Slot, Source, Surroundings};
use super::templates::{Lineage, Templates};
use crate::cell::{Failure, FailureKind, Features, Launch, Site, Spec, archive, now};
use crate::job::{Isolation, Limits, MIB, Start};
use crate::policy::{RUNTIME_PATHS, Right};
use crate::runtime::Mode;
use anyhow::{Context, Result, bail, ensure};
use nix::sys::epoll::{Epoll, EpollFlags};
use nix::unistd::Pid;
use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::rc::Rc;
use std::time::Duration;

pub struct Cells {
    // These go before the site, whose cgroup holds theirs.
    slots: HashMap<u64, Slot>,
    templates: Templates,
    pools: Pools,
    pub site: Site,
    pub catalog: Catalog,
    /// For the client.
    pub events: Vec<(Event, Vec<OwnedFd>)>,
    isolation: Isolation,
    epoll: Rc<Epoll>,
    /// Cells and templates are numbered together.
    numbered: u64,
    most: usize,
    tidied: Duration,
}

impl Cells {
    pub fn new(site: Site, catalog: Catalog, epoll: Rc<Epoll>, most: usize) -> Self {
        let (slots, templates, pools, events, numbered, tidied) = Default::default();
        Self {
            slots,
            templates,
            pools,
            isolation: site.host.isolation(),
            site,
            catalog,
            events,
            epoll,
            numbered,
            most,
            tidied,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty() && self.templates.is_empty()
    }

    /// The rest are for pools.
    pub fn most_for_jobs(&self) -> usize {
        self.most - self.most / 8
    }

    /// Ends every job, with no answer, and all that waits for one.
    pub fn end_all(&mut self) {
        self.empty_pools();
        self.slots.values_mut().for_each(|slot| slot.kill(&self.epoll));
    }

    pub fn empty_pools(&mut self) {
        let waiting = self.pools.remove(|_| true);
        self.discard(waiting);
        self.templates.end_all();
    }

    pub fn run(
        &mut self,
        job: u64,
        policy: &str,
        limits: Limits,
        warm: Option<WarmChoice>,
        features: Features,
        archives: [OwnedFd; 2],
    ) -> Result<()> {
        let cold = Spec { features, ..self.catalog.spec(policy, limits)? };
        let fork_only = cold.confinement.policy.forbids_opening();
        // A fork has already read and executed its runtime, which the job's policy might not let it.
        let could_start = [Right::Read, Right::Execute]
            .map(|right| cold.confinement.policy.paths.grants(right, RUNTIME_PATHS))
            == [true; 2];
        let kind = warm
            .filter(|_| features == Features::default())
            .filter(|_| fork_only || (could_start && self.catalog.config.pool.cells > 0))
            .and_then(|choice| self.kind(choice, policy, &limits));
        let mut found = None;
        if let Some(kind) = kind.filter(|kind| !fork_only || self.mode(kind) == Some(Mode::Fork)) {
            let ready = |cell| self.slots.get(&cell).is_some_and(Slot::is_ready);
            found = self.pools.take(&kind, now(), self.catalog.config.pool.cells as usize, ready);
            // A fork on demand still beats starting the runtime.
            if found.is_none() && self.mode(&kind) == Some(Mode::Fork) {
                if fork_only {
                    self.templates.make_room_for(&kind.lineage);
                }
                match self.build_for(&kind) {
                    Ok(cell) => found = Some(cell),
                    Err(error) if fork_only => return self.no_fork_for(job, &kind.lineage, error),
                    Err(_) => {}
                }
            }
        }
        let start = if found.is_some() { Start::Warm } else { Start::Cold };
        let assignment = Assignment {
            job,
            cold,
            start,
            stretch: self.catalog.config.queue.timeout_stretch as u32,
            archives,
        };
        match found {
            Some(cell) => self.with_slot(cell, |slot, around| slot.assign(assignment, around)),
            None => self.run_cold(assignment),
        }
        Ok(())
    }

    /// Answers a job that can run only as a template's fork, when none could be built.
    fn no_fork_for(&mut self, job: u64, lineage: &Lineage, error: anyhow::Error) -> Result<()> {
        if self.templates.ready().any(|ready| ready == lineage) {
            return Err(error);
        }
        if let Some(failure) = self.templates.failure(lineage) {
            bail!(failure.clone());
        }
        self.events.push((Event::Early { job }, vec![]));
        Ok(())
    }

    pub fn prepare(&mut self, choice: WarmChoice, policy: &str, limits: Limits, pinned: bool) {
        if self.catalog.config.pool.cells == 0 {
            return;
        }
        if let Some(kind) =
            self.catalog.spec(policy, limits).ok().and_then(|_| self.kind(choice, policy, &limits))
        {
            self.pools.prepare(&kind, now(), pinned);
        }
    }

    pub fn stop(&mut self, job: u64) {
        for cell in self.cells_where(|slot| slot.job() == Some(job)) {
            self.with_slot(cell, Slot::cancel);
        }
    }

    /// A job that has just ended gets no answer but its ending.
    pub fn step(&mut self, job: u64, step: Step, fds: &[OwnedFd]) {
        let ceilings = self.catalog.ceilings;
        for cell in self.cells_where(|slot| slot.job() == Some(job)) {
            self.with_slot(cell, |slot, around| slot.step(step, fds, &ceilings, around));
        }
    }

    pub fn on_ready(&mut self, number: u64, source: Source, flags: EpollFlags) {
        if let Some((lineage, event)) = self.templates.on_greeting(source.token(number)) {
            self.events.push((event, vec![]));
            self.pools.refill(&lineage);
        }
        self.with_slot(number, |slot, around| slot.on_ready(source, flags, around));
    }

    pub fn on_death(&mut self, pid: Pid) {
        if let Some(lineage) = self.templates.on_death(pid) {
            self.ensure_template(&lineage);
        }
    }

    /// When [`Self::check_deadlines`] or [`Self::tend`] next has work.
    pub fn due(&self) -> Option<Duration> {
        let refill = self.pools.next_short().map(|(_, due)| due);
        let chores = [refill, self.pools.due(self.tidied), self.templates.due()];
        self.slots.values().map(Slot::due).chain(chores).flatten().min()
    }

    pub fn check_deadlines(&mut self) {
        let now = now();
        for cell in self.cells_where(|slot| slot.due().is_some_and(|due| due <= now)) {
            self.with_slot(cell, Slot::on_due);
        }
    }

    /// One step of the work that no request waits for, so that none waits long behind it.
    pub fn tend(&mut self) {
        // By the time that a cell is dead, its job's reply is out.
        if self.slots.extract_if(|_, slot| slot.is_dead()).count() > 0 {
            self.pools.hasten();
        }
        self.templates.clear_reaped();
        self.templates.end_overdue();
        if let Some(kind) =
            self.pools.next_short().filter(|(_, due)| *due <= now()).map(|(kind, _)| kind.clone())
        {
            let cell = self
                .build_for_pool(&kind)
                .inspect_err(|error| tracing::debug!("no cell for a pool: {error:#}"));
            self.pools.add(&kind, cell.ok());
        } else if self.pools.due(self.tidied).is_some_and(|due| due <= now()) {
            self.shrink();
        }
    }

    pub fn status(&self) -> Vec<PoolStatus> {
        let describe = |(kind, cells, target): (&Kind, &std::collections::VecDeque<u64>, usize)| PoolStatus {
            language: kind.lineage.runtime.clone(),
            tenant: kind.lineage.tenant.clone(),
            preloads: kind.lineage.preloads,
            policy: kind.policy.clone(),
            ready: cells.iter().filter(|cell| self.slots.get(cell).is_some_and(Slot::is_ready)).count(),
            target,
        };
        self.pools.iter().map(describe).collect()
    }

    fn shrink(&mut self) {
        self.tidied = now();
        let mut surplus = self.pools.shrink(self.tidied);
        let needs = |lineage: &Lineage| self.pools.iter().any(|(kind, ..)| kind.lineage == *lineage);
        let before: Vec<_> = self.templates.ready().cloned().collect();
        self.templates.trim(
            needs,
            self.tidied.saturating_sub(SHRINK_AFTER),
            self.catalog.config.pool.template_memory_mb * MIB,
        );
        // A template's memory is free only when its forks have gone too.
        let ended = |lineage: &Lineage| {
            before.contains(lineage) && self.templates.ready().all(|other| other != lineage)
        };
        surplus.extend(self.pools.remove(|kind| ended(&kind.lineage)));
        self.discard(surplus);
    }

    /// `None` unless the client names a runtime and a tenant that exist.
    fn kind(&self, choice: WarmChoice, policy: &str, limits: &Limits) -> Option<Kind> {
        let runtime = self.catalog.runtimes.get(&choice.runtime).ok()?;
        let mut lineage = Lineage {
            runtime: runtime.name.clone(),
            preloads: Default::default(),
            tenant: String::new(),
            stack_mb: limits.stack_mb,
        };
        if let Some(warm) = runtime.definition.warm.as_ref().filter(|warm| warm.mode == Mode::Fork) {
            lineage.preloads =
                warm.select(|group| warm.groups(choice.preloads).any(|chosen| chosen.name == group.name));
            lineage.tenant = Some(choice.tenant).filter(|name| self.catalog.has_tenant(name))?;
        }
        Some(Kind { lineage, policy: policy.to_owned(), disk_mb: limits.disk_mb })
    }

    fn mode(&self, kind: &Kind) -> Option<Mode> {
        Some(self.catalog.runtimes.get(&kind.lineage.runtime).ok()?.definition.warm.as_ref()?.mode)
    }

    fn ensure_template(&mut self, lineage: &Lineage) {
        let runtime =
            self.catalog.runtimes.get(&lineage.runtime).ok().filter(|_| self.templates.wants(lineage));
        if let Some((runtime, warm)) =
            runtime.and_then(|runtime| Some((runtime, runtime.definition.warm.as_ref()?)))
        {
            self.numbered += 1;
            self.templates.start(
                lineage,
                runtime,
                warm,
                &self.site,
                &self.epoll,
                Source::Channel.token(self.numbered),
            );
        }
    }

    fn build_for_pool(&mut self, kind: &Kind) -> Result<u64> {
        let pooled: usize = self.pools.iter().map(|(_, cells, _)| cells.len()).sum();
        ensure!(pooled < self.most - self.most_for_jobs(), "pools hold their share of the cells");
        self.build_for(kind)
    }

    fn build_for(&mut self, kind: &Kind) -> Result<u64> {
        let limits = Limits { disk_mb: kind.disk_mb, stack_mb: kind.lineage.stack_mb, ..Limits::DEFAULT }
            .clamped(&self.catalog.ceilings);
        let mut spec = self.catalog.spec(&kind.policy, limits)?;
        let runtime = self.catalog.runtimes.get(&kind.lineage.runtime)?;
        match &runtime.definition.warm {
            Some(warm) if warm.mode == Mode::Ahead => {
                let (argv, env) = runtime.warm_command(warm, kind.lineage.preloads);
                spec.launch = Launch::Ahead(archive::command(&argv, &env).into());
            }
            Some(_) => {
                spec.launch = Launch::Fork;
                self.ensure_template(&kind.lineage);
            }
            None => {}
        }
        self.build(spec, Some(&kind.lineage))
    }

    fn build(&mut self, spec: Spec, lineage: Option<&Lineage>) -> Result<u64> {
        if self.slots.len() >= self.most {
            bail!(Failure::new(FailureKind::Shortage, format!("all {} cells are in use", self.most)));
        }
        let can_start = matches!(spec.launch, Launch::Fork) || !spec.confinement.policy.forbids_opening();
        ensure!(
            can_start,
            "this policy opens no files, so it needs a template, and none works; see the daemon's log"
        );
        let forks = lineage.filter(|_| matches!(spec.launch, Launch::Fork));
        let template = forks
            .map(|lineage| self.templates.channel(lineage).context("its template is not ready"))
            .transpose()?;
        self.numbered += 1;
        self.slots
            .insert(self.numbered, Slot::build(self.numbered, spec, template, &self.site, &self.epoll)?);
        Ok(self.numbered)
    }

    fn run_cold(&mut self, assignment: Assignment) {
        match self.build(assignment.cold.clone(), None) {
            Ok(cell) => self.with_slot(cell, |slot, around| {
                slot.assign(Assignment { start: Start::Cold, ..assignment }, around)
            }),
            Err(error) => {
                self.events.push((Event::Failed { job: assignment.job, failure: error.into() }, vec![]))
            }
        }
    }

    fn discard(&mut self, cells: Vec<u64>) {
        cells
            .iter()
            .for_each(|cell| self.slots.get_mut(cell).into_iter().for_each(|slot| slot.kill(&self.epoll)));
    }

    fn cells_where(&self, wanted: impl Fn(&Slot) -> bool) -> Vec<u64> {
        self.slots.iter().filter(|(_, slot)| wanted(slot)).map(|(number, _)| *number).collect()
    }

    fn with_slot(&mut self, cell: u64, act: impl FnOnce(&mut Slot, &mut Surroundings)) {
        let Some(slot) = self.slots.get_mut(&cell) else { return };
        let mut around = Surroundings {
            epoll: &self.epoll,
            site: &self.site,
            isolation: &self.isolation,
            events: &mut self.events,
            returned: None,
        };
        act(slot, &mut around);
        let returned = around.returned;
        if slot.has_ended() {
            self.pools.retain(|other| other != cell);
        }
        returned.into_iter().for_each(|assignment| self.run_cold(assignment));
    }
}
