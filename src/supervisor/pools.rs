//! Which cells wait for which kind of job, and how many should. Plain state: the engine builds and ends them.

use super::templates::Lineage;
use std::collections::{HashMap, VecDeque};
use std::time::Duration;

/// Unused for this long, a pool shrinks to one cell.
pub const SHRINK_AFTER: Duration = Duration::from_secs(5);
/// And for this long, it goes, unless it is kept warm from the start.
const FORGET_AFTER: Duration = Duration::from_secs(900);
/// Building a cell would slow the job that has just taken one, so it waits this long for the job to end.
const REFILL_DELAY: Duration = Duration::from_millis(15);
const MOST_POOLS: usize = 32;
/// In use, one cell is being built while the next job takes another.
const LEAST_IN_USE: usize = 2;

/// What a waiting cell has fixed. Its other limits are set when it gets its job.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Kind {
    pub lineage: Lineage,
    pub policy: String,
    pub disk_mb: u64,
}

#[derive(Default)]
struct Pool {
    /// Oldest first, so the first is the likeliest to be ready.
    cells: VecDeque<u64>,
    target: usize,
    used: Duration,
    pinned: bool,
    /// When to build. Set by demand alone, so that cells which keep failing are not built in a loop.
    refill: Option<Duration>,
}

#[derive(Default)]
pub struct Pools(HashMap<Kind, Pool>);

impl Pools {
    /// Notes demand, and gives the pool's oldest cell. A pool grows each time that its cell is not `ready`.
    pub fn take(
        &mut self,
        kind: &Kind,
        now: Duration,
        most: usize,
        ready: impl Fn(u64) -> bool,
    ) -> Option<u64> {
        let pool = self.want(kind, now)?;
        let cell = pool.cells.pop_front();
        let hit = cell.is_some_and(ready);
        pool.target = (pool.target + usize::from(!hit)).max(LEAST_IN_USE).min(most);
        pool.refill = Some(if hit && pool.refill.is_none() { now + REFILL_DELAY } else { now });
        cell
    }

    /// Asks for a cell ahead of any job. With `pinned`, there will always be one.
    pub fn prepare(&mut self, kind: &Kind, now: Duration, pinned: bool) {
        if let Some(pool) = self.want(kind, now) {
            (pool.target, pool.pinned, pool.refill) = (pool.target.max(1), pool.pinned || pinned, Some(now));
        }
    }

    fn want(&mut self, kind: &Kind, now: Duration) -> Option<&mut Pool> {
        if !self.0.contains_key(kind) && self.0.len() < MOST_POOLS {
            self.0.insert(kind.clone(), Pool::default());
        }
        let pool = self.0.get_mut(kind)?;
        pool.used = now;
        Some(pool)
    }

    /// The lineage's template has become ready.
    pub fn refill(&mut self, lineage: &Lineage) {
        let pools = self.0.iter_mut().filter(|(kind, _)| kind.lineage == *lineage);
        pools.for_each(|(_, pool)| pool.refill = Some(Duration::ZERO));
    }

    /// A job has ended, so refills need wait no longer.
    pub fn hasten(&mut self) {
        self.0.values_mut().for_each(|pool| pool.refill = pool.refill.and(Some(Duration::ZERO)));
    }

    /// The pool that needs a cell soonest, and when. Once that is due, call [`Self::add`] for it.
    pub fn next_short(&self) -> Option<(&Kind, Duration)> {
        let short = self.0.iter().filter(|(_, pool)| pool.cells.len() < pool.target);
        short.filter_map(|(kind, pool)| Some((kind, pool.refill?))).min_by_key(|(_, due)| *due)
    }

    /// `None` means that no cell could be built, and none is tried until the next demand.
    pub fn add(&mut self, kind: &Kind, cell: Option<u64>) {
        if let Some(pool) = self.0.get_mut(kind) {
            pool.cells.extend(cell);
            pool.refill = pool.refill.filter(|_| cell.is_some() && pool.cells.len() < pool.target);
        }
    }

    /// Forgets cells that have failed.
    pub fn retain(&mut self, alive: impl Fn(u64) -> bool) {
        for pool in self.0.values_mut() {
            let before = pool.cells.len();
            pool.cells.retain(|cell| alive(*cell));
            pool.refill = pool.refill.filter(|_| pool.cells.len() == before);
        }
    }

    /// Gives the cells that idle pools no longer need.
    pub fn shrink(&mut self, now: Duration) -> Vec<u64> {
        let (mut surplus, crowded) = (Vec::new(), self.0.len() == MOST_POOLS);
        self.0.retain(|_, pool| {
            if now >= pool.used + SHRINK_AFTER {
                pool.target = usize::from(pool.pinned || (now < pool.used + FORGET_AFTER && !crowded));
                surplus.extend(pool.cells.drain(pool.target.min(pool.cells.len())..));
            }
            pool.target > 0
        });
        surplus
    }

    /// When [`Self::shrink`] next has work, after it was called at `last`.
    pub fn due(&self, last: Duration) -> Option<Duration> {
        let times = self.0.values().flat_map(|pool| [pool.used + SHRINK_AFTER, pool.used + FORGET_AFTER]);
        times.filter(|time| *time > last).min()
    }

    /// Removes the pools that are `chosen`, and gives their cells.
    pub fn remove(&mut self, chosen: impl Fn(&Kind) -> bool) -> Vec<u64> {
        self.0.extract_if(|kind, _| chosen(kind)).flat_map(|(_, pool)| pool.cells).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Kind, &VecDeque<u64>, usize)> {
        self.0.iter().map(|(kind, pool)| (kind, &pool.cells, pool.target))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_grows_with_demand_and_shrinks_when_idle() {
        let lineage = Lineage {
            runtime: "python".into(),
            preloads: Default::default(),
            tenant: "a".into(),
            stack_mb: 8,
        };
        let (kind, mut pools) = (Kind { lineage, policy: "default".into(), disk_mb: 64 }, Pools::default());
        (0..9).for_each(|_| assert_eq!(pools.take(&kind, Duration::ZERO, 4, |_| true), None));
        let mut built = 0;
        while pools.next_short().is_some() {
            built += 1;
            pools.add(&kind, Some(built));
        }
        assert_eq!((built, pools.due(Duration::ZERO)), (4, Some(SHRINK_AFTER)));
        assert_eq!((pools.shrink(SHRINK_AFTER), pools.shrink(FORGET_AFTER)), (vec![2, 3, 4], vec![1]));
        assert_eq!(pools.due(Duration::ZERO), None);
    }
}
