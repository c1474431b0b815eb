//! Which templates exist: started on first use, replaced now and then, and ended when nobody needs them.

use super::eviction::{self, Candidate};
use std::collections::HashMap;
use std::time::Duration;
use wire::catalog::Preloads;
use wire::protocol::Id;
use wire::{Failure, FailureKind};

/// Forks share an address layout and a hash seed, so a template is replaced after either.
const MOST_FORKS: u32 = 10_000;
const LONGEST_LIFE: Duration = Duration::from_secs(600);
const START_TIMEOUT: Duration = Duration::from_secs(120);
/// After a template fails, its jobs run cold for a pause that doubles with each failure in a row.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A template is taken to be broken once this many of its forks have failed in a row, or one has not come in time.
const MOST_FAILED_FORKS: u32 = 3;
const FORK_TIMEOUT: Duration = Duration::from_secs(20);
/// The supervisor allows 128. The rest are for replacements, and for templates that are still ending.
const MOST_TEMPLATES: usize = 120;
const MOST_WITH_REPLACEMENTS: usize = 124;
/// Unused for this long, a template counts against the memory budget.
pub const IDLE_AFTER: Duration = Duration::from_secs(5);
/// A tenant's next template replaces the one that it has left unused for longest.
const MOST_TEMPLATES_OF_A_TENANT: usize = 16;

/// A template serves one tenant.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TemplateKey {
    /// See [`crate::job::Job::root`].
    pub root: String,
    pub runtime: String,
    pub preloads: Preloads,
    /// Empty for a runtime that has no template, whose cells serve any tenant.
    pub tenant: String,
    pub stack_mb: u64,
}

impl TemplateKey {
    /// Without `stack_mb`, of which a tenant could ask for any number.
    fn kind(&self) -> Self {
        Self { stack_mb: 0, ..self.clone() }
    }
}

/// A kind of template that cannot be used, so that its jobs start cold.
pub struct UnusableTemplate {
    pub tenant: String,
    pub root: String,
    pub language: String,
    pub preloads: Preloads,
    pub cause: String,
}

struct Template {
    key: TemplateKey,
    /// `None` while it starts.
    private_bytes: Option<u64>,
    born: Duration,
    used: Duration,
    forks: u32,
    failed_forks: u32,
    /// Whether any fork of it has become a ready cell.
    has_worked: bool,
}

impl Template {
    fn is_ready(&self) -> bool {
        self.private_bytes.is_some()
    }
}

/// A template failed, and is not tried again for a while.
struct Backoff {
    failure: Failure,
    until: Duration,
    pause: Duration,
}

#[derive(Default)]
pub struct Templates {
    templates: HashMap<Id, Template>,
    backoffs: HashMap<TemplateKey, Backoff>,
    /// By [`TemplateKey::kind`], why the last such template failed, until one works. It outlasts the backoff, so
    /// that the operator can see it.
    unusable: HashMap<TemplateKey, String>,
    /// For each cell that is being built from a template: that template, and when the cell was asked for.
    forking: HashMap<Id, (Id, Duration)>,
    /// Templates that are no longer wanted.
    surplus: Vec<Id>,
}

impl Templates {
    /// Why the key has no template, unless another try is under way.
    pub fn failure(&self, key: &TemplateKey, now: Duration) -> Option<&Failure> {
        let backoff = self.backoffs.get(key)?;
        if now < backoff.until { Some(&backoff.failure) } else { None }
    }

    pub fn has_ready(&self, key: &TemplateKey) -> bool {
        self.templates.values().any(|template| template.is_ready() && template.key == *key)
    }

    pub fn unusable(&self) -> Vec<UnusableTemplate> {
        let mut all = Vec::new();
        for (TemplateKey { root, tenant, runtime, preloads, .. }, cause) in &self.unusable {
            all.push(UnusableTemplate {
                tenant: tenant.clone(),
                root: root.clone(),
                language: runtime.clone(),
                preloads: *preloads,
                cause: cause.clone(),
            });
        }
        all
    }

    /// Whether one should be started: there is none, or it is due to be replaced.
    pub fn wants(&mut self, key: &TemplateKey, now: Duration) -> bool {
        self.backoffs.retain(|_, backoff| now < backoff.until + LONGEST_PAUSE);
        let serves = |template: &Template| {
            !template.is_ready() || (template.forks < MOST_FORKS && now < template.born + LONGEST_LIFE)
        };
        let is_replacement = self.templates.values().any(|template| template.key == *key);
        let most = if is_replacement { MOST_WITH_REPLACEMENTS } else { MOST_TEMPLATES };
        !self.templates.values().any(|template| template.key == *key && serves(template))
            && self.failure(key, now).is_none()
            && self.templates.len() < most
            && self.count_of(key) < MOST_TEMPLATES_OF_A_TENANT
    }

    /// If there is no room for the key's template, ends another. A tenant at its share gives up one of its own. In a
    /// full table, another tenant's goes if it is stale, if that tenant has more than this one would, or if the job
    /// `must_fork`.
    pub fn make_room_for(&mut self, key: &TemplateKey, must_fork: bool, now: Duration) {
        if self.failure(key, now).is_some() {
            return;
        }
        let own = self.count_of(key);
        let is_at_share = own >= MOST_TEMPLATES_OF_A_TENANT;
        let is_full = self.templates.len() >= MOST_TEMPLATES;
        if !(is_at_share || is_full) || self.templates.values().any(|template| template.key == *key) {
            return;
        }
        let mut candidates = self.candidates(|_| 1);
        if is_at_share {
            candidates.retain(|candidate| candidate.tenant == key.tenant);
        } else if candidates.iter().any(|candidate| candidate.is_stale(now)) {
            candidates.retain(|candidate| candidate.is_stale(now));
        }
        let Some(victim) = eviction::choose(&candidates, now) else { return };
        let theirs = candidates.iter().filter(|candidate| candidate.tenant == victim.tenant).count();
        if is_at_share || must_fork || victim.is_stale(now) || theirs > own + 1 {
            let victim = victim.id;
            self.remove(|id, _| id == victim);
        }
    }

    /// The ready templates, each with its `weight`.
    fn candidates(&self, weight: fn(&Template) -> u64) -> Vec<Candidate<'_>> {
        let ready = self.templates.iter().filter(|(_, template)| template.is_ready());
        ready
            .map(|(id, template)| Candidate {
                id: *id,
                tenant: &template.key.tenant,
                weight: weight(template),
                has_preloads: template.key.preloads != Preloads::default(),
                born: template.born,
                used: template.used,
            })
            .collect()
    }

    /// How many templates the key's tenant has for other keys.
    fn count_of(&self, key: &TemplateKey) -> usize {
        let others = self.templates.values().filter(|template| template.key != *key);
        others.filter(|template| template.key.tenant == key.tenant).count()
    }

    pub fn add(&mut self, id: Id, key: TemplateKey, now: Duration) {
        let template = Template {
            key,
            private_bytes: None,
            born: now,
            used: now,
            forks: 0,
            failed_forks: 0,
            has_worked: false,
        };
        self.templates.insert(id, template);
    }

    /// Gives the template from which the cell is to be forked, if one is ready.
    pub fn fork(&mut self, key: &TemplateKey, cell: Id, now: Duration) -> Option<Id> {
        let (id, template) =
            self.templates.iter_mut().find(|(_, template)| template.is_ready() && template.key == *key)?;
        template.used = now;
        template.forks += 1;
        self.forking.insert(cell, (*id, now));
        Some(*id)
    }

    /// The cell has been built, or has been stopped.
    pub fn on_fork_done(&mut self, cell: Id, succeeded: bool) {
        if let Some((id, _)) = self.forking.remove(&cell)
            && let Some(template) = self.templates.get_mut(&id)
            && succeeded
        {
            template.failed_forks = 0;
            template.has_worked = true;
            self.backoffs.remove(&template.key);
            self.unusable.remove(&template.key.kind());
        }
    }

    pub fn on_fork_failed(&mut self, cell: Id, failure: &Failure, now: Duration) {
        let Some((id, _)) = self.forking.remove(&cell) else { return };
        if let Some(template) = self.templates.get_mut(&id)
            && failure.kind == FailureKind::Fault
        {
            template.failed_forks += 1;
            if template.failed_forks >= MOST_FAILED_FORKS {
                self.give_up(
                    id,
                    Failure::new(FailureKind::Fault, format_args!("its forks fail: {failure}")),
                    now,
                );
            }
        }
    }

    /// Gives its key. Any older template for that key is ended.
    pub fn on_ready(&mut self, id: Id, private_bytes: u64, now: Duration) -> Option<TemplateKey> {
        let template = self.templates.get_mut(&id)?;
        template.private_bytes = Some(private_bytes);
        template.used = now;
        let key = template.key.clone();
        self.remove(|other, template| other != id && template.key == key);
        Some(key)
    }

    /// Gives the key of a template that died in service, and should be started again at once.
    pub fn on_failed(&mut self, id: Id, failure: Failure, now: Duration) -> Option<TemplateKey> {
        if !self.templates.get(&id)?.has_worked {
            self.give_up(id, failure, now);
            return None;
        }
        let key = self.templates.remove(&id)?.key;
        tracing::warn!("a {} template died; starting another", key.runtime);
        Some(key)
    }

    /// When [`Self::end_overdue`] next has work.
    pub fn due(&self) -> Option<Duration> {
        let starting = self.templates.values().filter(|template| !template.is_ready());
        let forks = self.forking.values().map(|(_, asked)| *asked + FORK_TIMEOUT);
        starting.map(|template| template.born + START_TIMEOUT).chain(forks).min()
    }

    /// Ends those that hang, before or after they were ready.
    pub fn end_overdue(&mut self, now: Duration) {
        let is_late = |template: &Template| !template.is_ready() && now >= template.born + START_TIMEOUT;
        let late: Vec<Id> =
            self.templates.iter().filter(|(_, template)| is_late(template)).map(|(id, _)| *id).collect();
        for id in late {
            self.give_up(
                id,
                Failure::new(FailureKind::Fault, format_args!("it did not start in {START_TIMEOUT:?}")),
                now,
            );
        }
        let hung: Vec<_> = self.forking.extract_if(|_, (_, asked)| now >= *asked + FORK_TIMEOUT).collect();
        for (_, (id, _)) in hung {
            self.give_up(id, Failure::new(FailureKind::Fault, "it has stopped forking"), now);
        }
    }

    /// When the next one becomes idle, if [`Self::trim`] was last called at `last`.
    pub fn next_idle(&self, last: Duration) -> Option<Duration> {
        self.templates.values().map(|template| template.used + IDLE_AFTER).filter(|time| *time > last).min()
    }

    /// Among the idle ones, ends those that no pool `needs`, and then others until the rest fit `budget` bytes.
    /// Gives the keys that were ended for the budget.
    pub fn trim(
        &mut self,
        needs: impl Fn(&TemplateKey) -> bool,
        now: Duration,
        budget: u64,
    ) -> Vec<TemplateKey> {
        self.remove(|_, template| now >= template.used + IDLE_AFTER && !needs(&template.key));
        let mut idle = self.candidates(|template| template.private_bytes.unwrap_or(0));
        idle.retain(|candidate| now >= candidate.used + IDLE_AFTER);
        let mut ended = Vec::new();
        while idle.iter().map(|candidate| candidate.weight).sum::<u64>() > budget
            && let Some(victim) = eviction::choose(&idle, now).map(|candidate| candidate.id)
        {
            idle.retain(|candidate| candidate.id != victim);
            ended.push(self.templates[&victim].key.clone());
        }
        self.remove(|_, template| ended.contains(&template.key));
        ended
    }

    pub fn remove_all(&mut self) {
        self.backoffs.clear();
        self.unusable.clear();
        self.remove(|_, _| true);
    }

    /// The templates to drop.
    pub fn take_surplus(&mut self) -> Vec<Id> {
        std::mem::take(&mut self.surplus)
    }

    fn remove(&mut self, chosen: impl Fn(Id, &Template) -> bool) {
        self.surplus
            .extend(self.templates.extract_if(|id, template| chosen(*id, template)).map(|(id, _)| id));
    }

    fn give_up(&mut self, id: Id, failure: Failure, now: Duration) {
        let Some(Template { key, .. }) = self.templates.remove(&id) else { return };
        self.surplus.push(id);
        tracing::warn!("a {} template cannot be used, so its jobs start cold: {failure}", key.runtime);
        if failure.kind == FailureKind::Fault {
            self.unusable.insert(key.kind(), failure.to_string());
        }
        let pause = self.backoffs.get(&key).map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(2 * last.pause));
        self.backoffs.insert(key, Backoff { failure, until: now + pause, pause });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Duration = Duration::ZERO;

    fn key() -> TemplateKey {
        TemplateKey {
            root: String::new(),
            runtime: "python".into(),
            preloads: Preloads::default(),
            tenant: "a".into(),
            stack_mb: 8,
        }
    }

    fn with_one(is_ready: bool) -> Templates {
        let mut templates = Templates::default();
        templates.add(1, key(), START);
        if is_ready {
            templates.on_ready(1, 0, START);
        }
        templates
    }

    #[test]
    fn one_that_hangs_as_it_starts_is_ended_and_tried_again_after_a_pause() {
        let mut templates = with_one(false);
        assert_eq!((templates.wants(&key(), START), templates.due()), (false, Some(START_TIMEOUT)));
        templates.end_overdue(START_TIMEOUT);
        assert_eq!(templates.take_surplus(), [1]);
        assert!(
            !templates.wants(&key(), START_TIMEOUT) && templates.wants(&key(), START_TIMEOUT + FIRST_PAUSE)
        );
    }

    #[test]
    fn one_that_hangs_after_it_was_ready_is_ended() {
        let mut templates = with_one(true);
        assert_eq!((templates.fork(&key(), 7, START), templates.due()), (Some(1), Some(FORK_TIMEOUT)));
        templates.end_overdue(FORK_TIMEOUT);
        assert_eq!((templates.take_surplus(), templates.due()), (vec![1], None));
    }

    #[test]
    fn only_faults_in_a_row_end_it() {
        let mut templates = with_one(true);
        let (fault, shortage) = (Some(FailureKind::Fault), Some(FailureKind::Shortage));
        for (cell, outcome) in (10..).zip([fault, fault, None, fault, shortage, shortage, fault, fault]) {
            assert_eq!(templates.fork(&key(), cell, START), Some(1));
            match outcome {
                Some(kind) => templates.on_fork_failed(cell, &Failure::new(kind, ""), START),
                None => templates.on_fork_done(cell, true),
            }
        }
        assert_eq!(templates.take_surplus(), [1]);
    }

    #[test]
    fn one_that_dies_before_any_fork_has_worked_waits_longer_each_time() {
        let mut templates = Templates::default();
        for (id, pause) in [(1, FIRST_PAUSE), (2, 2 * FIRST_PAUSE)] {
            templates.add(id, key(), START);
            templates.on_ready(id, 0, START);
            assert_eq!(templates.on_failed(id, Failure::new(FailureKind::Fault, ""), START), None);
            assert!(!templates.wants(&key(), pause / 2) && templates.wants(&key(), pause));
        }
    }

    #[test]
    fn a_tenant_that_varies_its_stack_replaces_only_its_own() {
        let mut templates = with_one(true);
        for id in 2..200 {
            let greedy = TemplateKey { tenant: "greedy".into(), stack_mb: id, ..key() };
            templates.make_room_for(&greedy, true, START);
            assert!(templates.wants(&greedy, START));
            templates.add(id, greedy, START);
            templates.on_ready(id, 0, Duration::from_millis(id));
        }
        assert_eq!(templates.templates.len(), 1 + MOST_TEMPLATES_OF_A_TENANT);
        assert_eq!(templates.fork(&key(), 500, START), Some(1));
    }

    #[test]
    fn a_full_table_keeps_those_in_use_and_still_replaces_them() {
        let mut templates = Templates::default();
        let of = |tenant: Id| TemplateKey { tenant: tenant.to_string(), ..key() };
        for id in 0..MOST_TEMPLATES as Id {
            templates.add(id, of(id), START);
            templates.on_ready(id, 0, START);
        }
        templates.make_room_for(&key(), false, FIRST_PAUSE);
        assert!(!templates.wants(&key(), FIRST_PAUSE));
        assert!(templates.wants(&of(0), LONGEST_LIFE));
        templates.make_room_for(&key(), false, LONGEST_LIFE);
        assert!(templates.wants(&key(), LONGEST_LIFE), "a stale one makes way");
    }

    #[test]
    fn an_old_one_serves_until_its_replacement_is_ready() {
        let mut templates = with_one(true);
        assert!(templates.wants(&key(), LONGEST_LIFE));
        templates.add(2, key(), LONGEST_LIFE);
        assert_eq!(templates.fork(&key(), 7, LONGEST_LIFE), Some(1));
        templates.on_ready(2, 0, LONGEST_LIFE);
        assert_eq!((templates.take_surplus(), templates.fork(&key(), 8, LONGEST_LIFE)), (vec![1], Some(2)));
    }
}
