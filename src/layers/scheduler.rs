//! Shares this host's cores and memory between tenants. Plain state, with no waiting of its own.

use std::collections::{BTreeMap, HashMap};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Resources {
    pub cores: u64,
    pub memory_mb: u64,
    /// What the gateway may have to hold of the job's streams.
    pub output_bytes: u64,
}

impl Resources {
    fn combined(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            cores: with(self.cores, other.cores),
            memory_mb: with(self.memory_mb, other.memory_mb),
            output_bytes: with(self.output_bytes, other.output_bytes),
        }
    }
}

struct TenantJobs<T> {
    running: u64,
    /// The value of `Scheduler::starts` when this tenant last had a job started.
    served: u64,
    waiting: BTreeMap<u64, (Resources, T)>,
}

/// `T` is whatever wakes a job.
pub struct Scheduler<T> {
    pub capacity: Resources,
    /// The same for the job of a tenant that has none running, so that it need not wait for a busy tenant's.
    pub capacity_with_reserve: Resources,
    used: Resources,
    tenants: HashMap<String, TenantJobs<T>>,
    starts: u64,
}

impl<T> Default for Scheduler<T> {
    fn default() -> Self {
        Self {
            capacity: Resources::default(),
            capacity_with_reserve: Resources::default(),
            used: Resources::default(),
            tenants: HashMap::new(),
            starts: 0,
        }
    }
}

impl<T> Scheduler<T> {
    /// Tickets rise, and give a tenant's jobs their order.
    pub fn enqueue(&mut self, tenant: &str, ticket: u64, needs: Resources, waker: T) {
        let share = self.tenants.entry(tenant.to_owned());
        share
            .or_insert_with(|| TenantJobs { running: 0, served: 0, waiting: BTreeMap::new() })
            .waiting
            .insert(ticket, (needs, waker));
    }

    /// Takes a job out, whether it waits or runs.
    pub fn leave(&mut self, tenant: &str, ticket: u64, needs: Resources) {
        let Some(share) = self.tenants.get_mut(tenant) else { return };
        if share.waiting.remove(&ticket).is_none() {
            share.running -= 1;
            self.used = self.used.combined(needs, u64::saturating_sub);
        }
        if share.running == 0 && share.waiting.is_empty() {
            self.tenants.remove(tenant);
        }
    }

    /// Starts the next job, if it fits: that of the tenant with the fewest running, then the longest unserved.
    /// A large job is not overtaken, so it cannot starve, and one larger than the host runs alone.
    pub fn start_next(&mut self, is_paused: impl Fn(&str) -> bool) -> Option<T> {
        let waiting = self
            .tenants
            .iter_mut()
            .filter(|(name, share)| !share.waiting.is_empty() && !is_paused(name))
            .map(|(_, share)| share);
        let share = waiting
            .min_by_key(|share| (share.running, share.served, share.waiting.keys().next().copied()))?;
        let first = share.waiting.first_entry()?;
        let needs = first.get().0;
        let after = self.used.combined(needs, u64::saturating_add);
        let capacity = if share.running == 0 { self.capacity_with_reserve } else { self.capacity };
        if self.used.cores > 0 && needs.cores > 0 && after.combined(capacity, u64::min) != after {
            return None;
        }
        self.starts += 1;
        self.used = after;
        share.running += 1;
        share.served = self.starts;
        Some(first.remove().1)
    }

    pub fn used(&self) -> Resources {
        self.used
    }

    pub fn running(&self, tenant: Option<&str>) -> u64 {
        let shares = self.tenants.iter().filter(|(name, _)| tenant.is_none_or(|tenant| tenant == *name));
        shares.map(|(_, share)| share.running).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const JOB: Resources = Resources { cores: 1, memory_mb: 256, output_bytes: 0 };

    fn scheduler(cores: u64, memory_mb: u64) -> Scheduler<u64> {
        let capacity = Resources { cores, memory_mb, output_bytes: 0 };
        Scheduler { capacity, capacity_with_reserve: capacity, ..Scheduler::default() }
    }

    #[test]
    fn a_newcomer_waits_for_one_job_behind_five_hundred() {
        for cores in [1, 8] {
            let mut scheduler = scheduler(cores, 1 << 20);
            (0..500).for_each(|ticket| scheduler.enqueue("busy", ticket, JOB, ticket));
            assert_eq!(std::iter::from_fn(|| scheduler.start_next(|_| false)).count() as u64, cores);
            scheduler.enqueue("quiet", 500, JOB, 500);
            scheduler.leave("busy", 0, JOB);
            assert_eq!(scheduler.start_next(|_| false), Some(500));
        }
    }

    #[test]
    fn the_reserve_is_only_for_a_tenant_with_nothing_running() {
        let mut scheduler = scheduler(2, 1 << 20);
        scheduler.capacity_with_reserve.cores = 4;
        (0..5).for_each(|ticket| scheduler.enqueue("busy", ticket, JOB, ticket));
        assert_eq!([(); 3].map(|()| scheduler.start_next(|_| false)), [Some(0), Some(1), None]);
        (5..7).for_each(|ticket| scheduler.enqueue("quiet", ticket, JOB, ticket));
        assert_eq!([(); 2].map(|()| scheduler.start_next(|_| false)), [Some(5), None]);
    }

    #[test]
    fn memory_limits_what_runs_and_an_oversized_job_runs_alone() {
        let mut scheduler = scheduler(8, 600);
        let huge = Resources { memory_mb: 4096, ..JOB };
        [JOB, JOB, huge, JOB]
            .into_iter()
            .zip(0..)
            .for_each(|(needs, ticket)| scheduler.enqueue("a", ticket, needs, ticket));
        assert_eq!([(); 3].map(|()| scheduler.start_next(|_| false)), [Some(0), Some(1), None]);
        scheduler.leave("a", 0, JOB);
        scheduler.leave("a", 1, JOB);
        assert_eq!([(); 2].map(|()| scheduler.start_next(|_| false)), [Some(2), None]);
    }
}
