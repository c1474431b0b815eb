//! Finds each job a warm cell, keeps the pools filled, and numbers every cell and template.

use super::pools::{PoolKey, Pools};
use super::templates::{TemplateKey, Templates, UnusableTemplate};
use crate::runtime::Mode;
use std::time::Duration;
use wire::catalog::Preloads;
use wire::protocol::{CellEvent, CellRequest, CellSpec, Features, Id, Launch, Request, TemplateSpec};
use wire::{CellLimits, Failure};

/// After a job's end, refills wait this long, so that its reply goes out first.
const REPLY_FIRST: Duration = Duration::from_micros(200);

#[derive(Clone, Copy)]
pub struct PoolSettings {
    pub generation: u64,
    /// The most cells in one pool. 0 turns pools off.
    pub cells: usize,
    /// And in all of them.
    pub total_cells: usize,
    pub template_memory_bytes: u64,
    /// For a cell while it waits.
    pub limits: CellLimits,
}

pub struct PoolStatus {
    pub root: String,
    pub volumes: Vec<String>,
    pub language: String,
    /// Empty where the cells serve any tenant.
    pub tenant: String,
    pub preloads: Preloads,
    pub policy: String,
    pub features: Features,
    pub ready: usize,
    pub target: usize,
}

pub enum Placement {
    /// The cell has been asked for, and may be ready.
    Cell(Id),
    /// There is none now, though a template may be on its way.
    NotYet,
    TemplateFailed(Failure),
}

pub struct Planner {
    settings: PoolSettings,
    pools: Pools,
    templates: Templates,
    next_id: Id,
    last_shrink: Duration,
    requests: Vec<Request>,
}

impl Planner {
    pub fn new(settings: PoolSettings, first_id: Id) -> Self {
        Self {
            settings,
            pools: Pools::default(),
            templates: Templates::default(),
            next_id: first_id,
            last_shrink: Duration::ZERO,
            requests: Vec::new(),
        }
    }

    /// Gives up every waiting cell and template, which were made from the earlier settings.
    pub fn reconfigure(&mut self, settings: PoolSettings) {
        self.settings = settings;
        self.pools.remove(|_| true);
        self.templates.remove_all();
    }

    /// What to send to the supervisor, in order. Call it after anything else.
    pub fn take_requests(&mut self) -> Vec<Request> {
        for id in self.pools.take_surplus() {
            self.stop(id);
        }
        self.requests
            .extend(self.templates.take_surplus().into_iter().map(|id| Request::DropTemplate { id }));
        std::mem::take(&mut self.requests)
    }

    /// Asks for a cell that is in no pool.
    pub fn build(&mut self, spec: CellSpec) -> Id {
        let id = self.new_id();
        self.requests.push(Request::Cell { id, request: CellRequest::Build(spec) });
        id
    }

    pub fn stop(&mut self, id: Id) {
        self.templates.on_fork_done(id, false);
        self.requests.push(Request::Cell { id, request: CellRequest::Stop });
    }

    /// With `must_fork`, the job cannot start cold, so even another tenant's template is ended if its own needs the room.
    pub fn place(&mut self, key: &PoolKey, tenant: &str, must_fork: bool, now: Duration) -> Placement {
        if let Some(id) = self.pools.take(key, tenant, now, self.settings.cells) {
            return Placement::Cell(id);
        }
        if key.mode != Some(Mode::Fork) {
            return Placement::NotYet;
        }
        self.templates.make_room_for(&key.template, must_fork, now);
        // A fork on demand still beats starting the runtime.
        if let Some(id) = self.build_for(key, now) {
            return Placement::Cell(id);
        }
        match self.templates.failure(&key.template, now) {
            Some(failure) => Placement::TemplateFailed(failure.clone()),
            None => Placement::NotYet,
        }
    }

    /// Fills a pool ahead of its jobs. With `pinned`, it never empties.
    pub fn prepare(&mut self, key: &PoolKey, tenant: &str, pinned: bool, now: Duration) {
        if self.settings.cells > 0 {
            self.pools.prepare(key, tenant, now, pinned);
        }
    }

    /// For every cell, whether or not it came from a pool.
    pub fn on_cell_event(&mut self, id: Id, event: &CellEvent, now: Duration) {
        match event {
            CellEvent::Ready => {
                self.templates.on_fork_done(id, true);
                self.pools.on_cell_ready(id);
            }
            CellEvent::Started(_) => self.templates.on_fork_done(id, true),
            CellEvent::Ended(_) => {
                self.templates.on_fork_done(id, false);
                if !self.pools.on_cell_lost(id) {
                    self.pools.refill_by(now + REPLY_FIRST);
                }
            }
            CellEvent::Failed(failure) => {
                self.templates.on_fork_failed(id, failure, now);
                if self.pools.on_cell_lost(id) {
                    tracing::warn!("a cell failed: {failure}");
                }
            }
            CellEvent::Measured(_) | CellEvent::RunEnded(_) => {}
        }
    }

    /// Gives its key, unless it has been dropped meanwhile.
    pub fn on_template_ready(
        &mut self,
        id: Id,
        private_bytes: Option<u64>,
        now: Duration,
    ) -> Option<TemplateKey> {
        let key = self.templates.on_ready(id, private_bytes.unwrap_or(0), now)?;
        self.pools.on_template_ready(&key);
        Some(key)
    }

    pub fn on_template_failed(&mut self, id: Id, failure: Failure, now: Duration) {
        if let Some(key) = self.templates.on_failed(id, failure, now) {
            self.ensure_template(&key, now);
        }
    }

    /// When [`Self::housekeeping`] next has work.
    pub fn due(&self) -> Option<Duration> {
        let refill = self.pools.next_refill().map(|(_, due)| due);
        [refill, self.next_shrink(), self.templates.due()].into_iter().flatten().min()
    }

    pub fn housekeeping(&mut self, now: Duration) {
        self.templates.end_overdue(now);
        if self.next_shrink().is_some_and(|due| due <= now) {
            self.shrink(now);
        }
        while let Some((key, due)) = self.pools.next_refill()
            && due <= now
        {
            let key = key.clone();
            let has_room = self.pools.has_room(&key, self.settings.total_cells);
            let cell = if has_room { self.build_for(&key, now) } else { None };
            self.pools.add(&key, cell);
        }
    }

    pub fn status(&self) -> Vec<PoolStatus> {
        let mut all = Vec::new();
        for (key, pool) in self.pools.iter() {
            all.push(PoolStatus {
                root: key.template.root.clone(),
                volumes: key.volumes.clone(),
                language: key.template.runtime.clone(),
                tenant: key.template.tenant.clone(),
                preloads: key.template.preloads,
                policy: key.policy.clone(),
                features: key.features,
                ready: pool.cells.iter().filter(|cell| cell.is_ready).count(),
                target: pool.target,
            });
        }
        all
    }

    pub fn has_template(&self, key: &TemplateKey) -> bool {
        self.templates.has_ready(key)
    }

    pub fn unusable_templates(&self) -> Vec<UnusableTemplate> {
        self.templates.unusable()
    }

    fn next_shrink(&self) -> Option<Duration> {
        let last = self.last_shrink;
        self.pools.next_shrink(last).into_iter().chain(self.templates.next_idle(last)).min()
    }

    fn shrink(&mut self, now: Duration) {
        self.last_shrink = now;
        self.pools.shrink(now);
        let needs = |template: &TemplateKey| self.pools.iter().any(|(key, _)| key.template == *template);
        let ended = self.templates.trim(needs, now, self.settings.template_memory_bytes);
        // A template's memory is free only when its forks have gone too.
        self.pools.remove(|key| ended.contains(&key.template));
    }

    fn new_id(&mut self) -> Id {
        self.next_id += 1;
        self.next_id - 1
    }

    fn ensure_template(&mut self, key: &TemplateKey, now: Duration) {
        if self.templates.wants(key, now) {
            let id = self.new_id();
            let TemplateKey { root, runtime, preloads, stack_mb, .. } = key.clone();
            let spec =
                TemplateSpec { generation: self.settings.generation, root, runtime, preloads, stack_mb };
            self.templates.add(id, key.clone(), now);
            self.requests.push(Request::StartTemplate { id, spec });
        }
    }

    /// `None` if it needs a template, and none is ready.
    fn build_for(&mut self, key: &PoolKey, now: Duration) -> Option<Id> {
        let launch = match key.mode {
            None => Launch::Exec,
            Some(Mode::Ahead) => Launch::Ahead { runtime: key.template.runtime.clone() },
            Some(Mode::Fork) => {
                self.ensure_template(&key.template, now);
                // The cell is about to be given this id.
                Launch::Fork { template: self.templates.fork(&key.template, self.next_id, now)? }
            }
        };
        Some(self.build(CellSpec {
            generation: self.settings.generation,
            root: key.template.root.clone(),
            policy: key.policy.clone(),
            limits: CellLimits {
                memory_mb: key.memory_mb.unwrap_or(self.settings.limits.memory_mb),
                disk_mb: key.disk_mb,
                stack_mb: key.template.stack_mb,
                ..self.settings.limits
            },
            launch,
            features: key.features,
            disk: None,
            renames_user: false,
            volumes: key.volumes.clone(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use std::collections::HashSet;
    use wire::FailureKind;

    const SETTINGS: PoolSettings = PoolSettings {
        generation: 1,
        cells: 3,
        total_cells: 5,
        template_memory_bytes: 2,
        limits: CellLimits::GREATEST,
    };

    fn key(tenant: &str) -> PoolKey {
        let template = TemplateKey {
            root: String::new(),
            runtime: "python".into(),
            preloads: Preloads::default(),
            tenant: tenant.into(),
            stack_mb: 8,
        };
        PoolKey {
            template,
            mode: Some(Mode::Fork),
            policy: "default".into(),
            memory_mb: None,
            disk_mb: 64,
            features: Features::default(),
            volumes: Vec::new(),
        }
    }

    /// What the supervisor would hold, but for the cells that jobs have taken.
    #[derive(Default)]
    struct Supervisor {
        cells: HashSet<Id>,
        templates: HashSet<Id>,
    }

    impl Supervisor {
        fn obey(&mut self, planner: &mut Planner) {
            for request in planner.take_requests() {
                match request {
                    Request::Cell { id, request: CellRequest::Build(spec) } => {
                        assert!(
                            matches!(spec.launch, Launch::Fork { template } if self.templates.contains(&template))
                        );
                        assert!(self.cells.insert(id));
                    }
                    Request::Cell { id, .. } => assert!(self.cells.remove(&id)),
                    Request::StartTemplate { id, .. } => assert!(self.templates.insert(id)),
                    Request::DropTemplate { id } => _ = self.templates.remove(&id),
                    other => panic!("{other:?}"),
                }
            }
        }
    }

    #[test]
    fn a_template_that_was_slow_to_start_is_still_held_to_the_budget() {
        let mut planner = Planner::new(SETTINGS, 1);
        planner.place(&key("a"), "a", false, Duration::from_secs(1));
        planner.on_template_ready(1, Some(SETTINGS.template_memory_bytes + 1), Duration::from_secs(3));
        planner.housekeeping(Duration::from_secs(3));
        planner.on_cell_event(2, &CellEvent::Ready, Duration::from_secs(3));
        while let Some(due) = planner.due().filter(|due| *due < Duration::from_secs(10)) {
            planner.housekeeping(due);
        }
        assert!(
            planner.take_requests().iter().any(|request| matches!(request, Request::DropTemplate { id: 1 }))
        );
    }

    proptest! {
        #![proptest_config(crate::job::seeded())]
        #[test]
        fn no_cell_serves_twice_the_cap_holds_and_nothing_is_left_when_idle(
            steps in prop::collection::vec((0..7u8, 0..4usize, 0..3000u64), 0..80),
        ) {
            let (mut planner, mut supervisor) = (Planner::new(SETTINGS, 1), Supervisor::default());
            let mut now = Duration::from_secs(1);
            let pick = |ids: &HashSet<Id>, choice: usize| if choice < 2 { ids.iter().min().copied() } else { ids.iter().max().copied() };
            for (step, choice, pause_ms) in steps {
                now += Duration::from_millis(pause_ms);
                let failure = Failure::new(FailureKind::Fault, "");
                match (step, pick(&supervisor.cells, choice), pick(&supervisor.templates, choice)) {
                    (0 | 1, ..) => {
                        let tenant = choice.to_string();
                        if let Placement::Cell(id) = planner.place(&key(&tenant), &tenant, step == 0, now) {
                            supervisor.obey(&mut planner);
                            prop_assert!(supervisor.cells.remove(&id));
                        }
                    }
                    (2, Some(cell), _) => planner.on_cell_event(cell, &CellEvent::Ready, now),
                    (3, Some(cell), _) => {
                        supervisor.cells.remove(&cell);
                        planner.on_cell_event(cell, &CellEvent::Failed(failure), now);
                    }
                    (4, _, Some(template)) => _ = planner.on_template_ready(template, Some(1), now),
                    (5, _, Some(template)) => {
                        supervisor.templates.remove(&template);
                        planner.on_template_failed(template, failure, now);
                    }
                    _ => planner.housekeeping(now),
                }
                supervisor.obey(&mut planner);
                prop_assert!(supervisor.cells.len() <= SETTINGS.total_cells);
            }
            while let Some(due) = planner.due() {
                now = now.max(due);
                planner.housekeeping(now);
                supervisor.obey(&mut planner);
            }
            prop_assert!(supervisor.cells.is_empty() && supervisor.templates.is_empty());
        }
    }
}
