//! Which template to end when there are too many, or they hold too much memory.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;
use wire::protocol::Id;

/// A template that has gone unused for this long is unlikely to be missed.
const STALE_AFTER: Duration = Duration::from_secs(60);

pub struct Candidate<'a> {
    pub id: Id,
    pub tenant: &'a str,
    /// What it takes of whatever is short: bytes, or 1 for its place in the table.
    pub weight: u64,
    pub has_preloads: bool,
    pub born: Duration,
    pub used: Duration,
}

impl Candidate<'_> {
    pub fn is_stale(&self, now: Duration) -> bool {
        now >= self.used + STALE_AFTER
    }
}

/// Chooses from the tenant that holds most. Among tenants that hold about the same, a stale template goes first,
/// and otherwise the newest. Ending the oldest instead would fail tenants that take turns: each would lose its
/// template just before its next job.
pub fn choose<'a>(candidates: &'a [Candidate<'a>], now: Duration) -> Option<&'a Candidate<'a>> {
    let mut by_tenant: HashMap<&str, Vec<&Candidate>> = HashMap::new();
    for candidate in candidates {
        by_tenant.entry(candidate.tenant).or_default().push(candidate);
    }
    let offers = by_tenant.into_values().filter_map(|own| {
        let held: u64 = own.iter().map(|candidate| candidate.weight).sum();
        // One with no preloads is small, and serves most jobs, so a tenant keeps it longest.
        let offer =
            own.into_iter().max_by_key(|candidate| (candidate.has_preloads, Reverse(candidate.used)))?;
        Some((held.checked_ilog2(), offer))
    });
    let (_, chosen) =
        offers.max_by_key(|(held, offer)| (*held, offer.is_stale(now), offer.born, offer.id))?;
    Some(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Duration = Duration::from_secs(100);

    fn candidate(id: Id, tenant: &str, weight: u64, used_seconds: u64) -> Candidate<'_> {
        let (born, used) = (Duration::from_secs(id), Duration::from_secs(used_seconds));
        Candidate { id, tenant, weight, has_preloads: weight > 5, born, used }
    }

    #[test]
    fn the_tenant_that_holds_most_gives_up_its_least_used_preloads() {
        let held = [
            candidate(1, "quiet", 5, 0),
            candidate(2, "greedy", 5, 80),
            candidate(3, "greedy", 50, 90),
            candidate(4, "greedy", 50, 95),
        ];
        assert_eq!(choose(&held, NOW).unwrap().id, 3);
    }

    #[test]
    fn among_equals_a_stale_one_goes_first_and_then_the_newest() {
        let held = [candidate(1, "a", 5, 10), candidate(2, "b", 5, 90), candidate(3, "c", 4, 95)];
        assert_eq!(choose(&held, NOW).unwrap().id, 1);
        assert_eq!(choose(&held[1..], NOW).unwrap().id, 3);
    }
}
