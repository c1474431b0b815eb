//! Which cells wait for which kind of job, and how many should.

use super::templates::{IDLE_AFTER, TemplateKey};
use crate::runtime::Mode;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;
use wire::protocol::{Features, Id};

/// Unused for this long, a pool shrinks to one cell.
const SHRINK_AFTER: Duration = IDLE_AFTER;
/// And for this long, it goes, unless it is pinned.
const FORGET_AFTER: Duration = Duration::from_secs(900);
/// Building a cell would slow the job that has just taken one, so it waits this long for the job to end.
const REFILL_DELAY: Duration = Duration::from_millis(15);
const MOST_POOLS: usize = 256;
/// A tenant's next pool replaces the one that it has left unused for longest.
const MOST_POOLS_OF_A_TENANT: usize = 16;
/// In use, one cell is being built while the next job takes another.
const LEAST_IN_USE: usize = 2;

/// What a waiting cell has fixed. Its other limits are set when it gets its job.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PoolKey {
    pub template: TemplateKey,
    /// `None` for a runtime that cannot start before its job. Only its cell is then built ahead.
    pub mode: Option<Mode>,
    pub policy: String,
    /// Only for a runtime that starts ahead, since it sizes its heap then.
    pub memory_mb: Option<u64>,
    pub disk_mb: u64,
    pub features: Features,
    pub volumes: Vec<String>,
}

pub struct WaitingCell {
    pub id: Id,
    pub is_ready: bool,
}

#[derive(Default)]
pub struct Pool {
    /// Oldest first, so the first is the likeliest to be ready.
    pub cells: VecDeque<WaitingCell>,
    pub target: usize,
    /// The tenant whose share it counts towards. `None` once a second tenant has used it, so that neither can
    /// take it from the other.
    owner: Option<String>,
    used: Duration,
    /// It is never forgotten, and counts towards no share.
    pinned: bool,
    /// When to build. Set by demand alone, so that cells which keep failing are not built in a loop.
    refill: Option<Duration>,
}

#[derive(Default)]
pub struct Pools {
    pools: HashMap<PoolKey, Pool>,
    /// Cells that are no longer wanted.
    surplus: Vec<Id>,
}

impl Pools {
    /// Notes demand, and gives the pool's oldest cell. A pool grows, up to `most`, each time that it has no cell
    /// ready.
    pub fn take(&mut self, key: &PoolKey, tenant: &str, now: Duration, most: usize) -> Option<Id> {
        let was_idle = self.pools.get(key).is_none_or(|pool| now >= pool.used + SHRINK_AFTER);
        let pool = self.touch(key, tenant, now);
        let cell = pool.cells.pop_front();
        let was_ready = cell.as_ref().is_some_and(|cell| cell.is_ready);
        // For a job that comes now and then, a second cell would only be given up again unused.
        let wanted = if was_idle { 1 } else { (pool.target + usize::from(!was_ready)).max(LEAST_IN_USE) };
        pool.target = wanted.min(most);
        pool.refill = Some(if was_ready && pool.refill.is_none() { now + REFILL_DELAY } else { now });
        cell.map(|cell| cell.id)
    }

    /// Asks for a cell ahead of any job. With `pinned`, there will always be one.
    pub fn prepare(&mut self, key: &PoolKey, tenant: &str, now: Duration, pinned: bool) {
        let pool = self.touch(key, tenant, now);
        pool.target = pool.target.max(1);
        pool.pinned |= pinned;
        pool.refill = Some(now);
    }

    pub fn on_template_ready(&mut self, template: &TemplateKey) {
        for (key, pool) in &mut self.pools {
            if key.template == *template {
                pool.refill = Some(Duration::ZERO);
            }
        }
    }

    /// A job has ended, so refills need wait no longer than until `due`.
    pub fn refill_by(&mut self, due: Duration) {
        for pool in self.pools.values_mut() {
            pool.refill = pool.refill.map(|refill| refill.min(due));
        }
    }

    /// The pool that needs a cell soonest, and when. Once that is due, call [`Self::add`] for it.
    pub fn next_refill(&self) -> Option<(&PoolKey, Duration)> {
        let short = self.pools.iter().filter(|(_, pool)| pool.cells.len() < pool.target);
        short.filter_map(|(key, pool)| Some((key, pool.refill?))).min_by_key(|(_, due)| *due)
    }

    /// `None` means that no cell could be built, and none is tried until the next demand.
    pub fn add(&mut self, key: &PoolKey, cell: Option<Id>) {
        let Some(pool) = self.pools.get_mut(key) else { return };
        pool.cells.extend(cell.map(|id| WaitingCell { id, is_ready: false }));
        if cell.is_none() || pool.cells.len() >= pool.target {
            pool.refill = None;
        }
    }

    pub fn on_cell_ready(&mut self, id: Id) {
        if let Some(cell) =
            self.pools.values_mut().flat_map(|pool| &mut pool.cells).find(|cell| cell.id == id)
        {
            cell.is_ready = true;
        }
    }

    /// Gives whether the cell was in a pool.
    pub fn on_cell_lost(&mut self, id: Id) -> bool {
        for pool in self.pools.values_mut() {
            if let Some(place) = pool.cells.iter().position(|cell| cell.id == id) {
                pool.cells.remove(place);
                pool.refill = None;
                return true;
            }
        }
        false
    }

    /// Gives up the cells that idle pools no longer need.
    pub fn shrink(&mut self, now: Duration) {
        self.pools.retain(|_, pool| {
            if now >= pool.used + SHRINK_AFTER {
                pool.target = usize::from(pool.pinned || now < pool.used + FORGET_AFTER);
                let kept = pool.target.min(pool.cells.len());
                self.surplus.extend(pool.cells.drain(kept..).map(|cell| cell.id));
            }
            pool.target > 0
        });
    }

    /// When [`Self::shrink`] next has work, if it was last called at `last`.
    pub fn next_shrink(&self, last: Duration) -> Option<Duration> {
        let times = self.pools.values().flat_map(|pool| [pool.used + SHRINK_AFTER, pool.used + FORGET_AFTER]);
        times.filter(|time| *time > last).min()
    }

    pub fn remove(&mut self, chosen: impl Fn(&PoolKey) -> bool) {
        let removed = self.pools.extract_if(|key, _| chosen(key));
        self.surplus.extend(removed.flat_map(|(_, pool)| pool.cells).map(|cell| cell.id));
    }

    /// The cells to stop.
    pub fn take_surplus(&mut self) -> Vec<Id> {
        std::mem::take(&mut self.surplus)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&PoolKey, &Pool)> {
        self.pools.iter()
    }

    /// Whether the pool may have another cell, if all pools may hold `total`. One tenant may have half. Half are also
    /// kept for each pool's first few, so that several busy tenants cannot leave a quiet pool empty.
    pub fn has_room(&self, key: &PoolKey, total: usize) -> bool {
        let Some(asking) = self.pools.get(key) else { return false };
        let (mut all, mut extra, mut own) = (0, 0, 0);
        for pool in self.pools.values() {
            all += pool.cells.len();
            extra += pool.cells.len().saturating_sub(LEAST_IN_USE);
            if !pool.pinned && pool.owner.is_some() && pool.owner == asking.owner {
                own += pool.cells.len();
            }
        }
        let half = total.div_ceil(2);
        all < total && (asking.pinned || own < half) && (asking.cells.len() < LEAST_IN_USE || extra < half)
    }

    fn touch(&mut self, key: &PoolKey, tenant: &str, now: Duration) -> &mut Pool {
        if !self.pools.contains_key(key) {
            self.make_room_for(tenant);
        }
        let pool = self
            .pools
            .entry(key.clone())
            .or_insert_with(|| Pool { owner: Some(tenant.to_owned()), ..Pool::default() });
        if pool.owner.as_deref() != Some(tenant) {
            pool.owner = None;
        }
        pool.used = now;
        pool
    }

    /// A tenant at its share gives up a pool of its own. When the table is full, so does the one that has most.
    fn make_room_for(&mut self, tenant: &str) {
        let unpinned = || self.pools.iter().filter(|(_, pool)| !pool.pinned);
        let mut counts: HashMap<Option<&str>, usize> = HashMap::new();
        for (_, pool) in unpinned() {
            *counts.entry(pool.owner.as_deref()).or_default() += 1;
        }
        let victim = if counts.get(&Some(tenant)).is_some_and(|count| *count >= MOST_POOLS_OF_A_TENANT) {
            unpinned()
                .filter(|(_, pool)| pool.owner.as_deref() == Some(tenant))
                .min_by_key(|(_, pool)| pool.used)
        } else if self.pools.len() >= MOST_POOLS {
            unpinned().min_by_key(|(_, pool)| (std::cmp::Reverse(counts[&pool.owner.as_deref()]), pool.used))
        } else {
            None
        };
        if let Some(victim) = victim.map(|(key, _)| key.clone()) {
            self.remove(|key| *key == victim);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(disk_mb: u64) -> PoolKey {
        let template = TemplateKey {
            root: String::new(),
            runtime: "node".into(),
            preloads: Default::default(),
            tenant: String::new(),
            stack_mb: 8,
        };
        PoolKey {
            template,
            mode: Some(Mode::Ahead),
            policy: "default".into(),
            memory_mb: None,
            disk_mb,
            features: Features::default(),
            volumes: Vec::new(),
        }
    }

    #[test]
    fn a_pool_grows_with_demand_and_shrinks_when_idle() {
        let mut pools = Pools::default();
        for _ in 0..9 {
            assert_eq!(pools.take(&key(64), "a", Duration::ZERO, 4), None);
        }
        let mut built = 0;
        while pools.next_refill().is_some() {
            built += 1;
            pools.add(&key(64), Some(built));
        }
        assert_eq!((built, pools.next_shrink(Duration::ZERO)), (4, Some(SHRINK_AFTER)));
        pools.shrink(SHRINK_AFTER);
        assert_eq!(pools.take_surplus(), [2, 3, 4]);
        pools.shrink(FORGET_AFTER);
        assert_eq!((pools.take_surplus(), pools.next_shrink(Duration::ZERO)), (vec![1], None));
    }

    #[test]
    fn tenants_that_vary_their_limits_evict_only_their_own_pools() {
        let mut pools = Pools::default();
        pools.take(&key(0), "quiet", Duration::ZERO, 4);
        for disk_mb in 1..500 {
            pools.take(&key(disk_mb), &format!("busy-{}", disk_mb % 20), Duration::from_secs(disk_mb), 4);
        }
        assert_eq!(pools.iter().count(), MOST_POOLS);
        assert!(pools.iter().any(|(kept, _)| *kept == key(0)));
    }

    #[test]
    fn a_pool_that_two_tenants_use_is_not_lost_to_the_share_of_one() {
        let mut pools = Pools::default();
        pools.take(&key(0), "busy", Duration::ZERO, 4);
        pools.take(&key(0), "quiet", Duration::ZERO, 4);
        for disk_mb in 1..100 {
            pools.take(&key(disk_mb), "busy", Duration::from_secs(disk_mb), 4);
        }
        assert!(pools.iter().any(|(kept, _)| *kept == key(0)));
    }

    #[test]
    fn a_busy_pool_leaves_cells_for_the_others() {
        let mut pools = Pools::default();
        pools.take(&key(1), "busy", Duration::ZERO, 32);
        let mut built = 0;
        while pools.has_room(&key(1), 20) {
            built += 1;
            pools.add(&key(1), Some(built));
        }
        pools.take(&key(2), "busy", Duration::ZERO, 32);
        pools.take(&key(3), "quiet", Duration::ZERO, 32);
        assert_eq!((built, pools.has_room(&key(2), 20), pools.has_room(&key(3), 20)), (10, false, true));
    }

    #[test]
    fn a_job_now_and_then_keeps_one_cell() {
        let mut pools = Pools::default();
        for turn in 0..3 {
            pools.take(&key(64), "a", 2 * SHRINK_AFTER * turn, 4);
            assert_eq!(pools.iter().map(|(_, pool)| pool.target).sum::<usize>(), 1);
        }
    }
}
