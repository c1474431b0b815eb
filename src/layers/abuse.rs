//! Notices rapid fire, loops and injection, for each tenant and user that this daemon hears from.

use super::caller::Caller;
use super::metrics::Metrics;
use crate::audit::{AuditLog, Event};
use crate::config::tuning::{Abuse, AbuseKind};
use crate::job::{Code, Problem, name_of};
use crate::store::{Clock, Micros, SteadyClock};
use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, Mutex};
use std::time::Duration;

const SECOND: Micros = 1_000_000;
/// The audit log hears of each kind from each caller no more often than this.
const REPORT_PAUSE: Micros = 60 * SECOND;
const GENERATION: usize = 4096;

pub struct AbuseMonitor {
    detector: Detector,
    metrics: Arc<Metrics>,
    audit: Arc<AuditLog>,
}

impl AbuseMonitor {
    pub fn new(metrics: Arc<Metrics>, audit: Arc<AuditLog>) -> Self {
        Self { detector: Detector::default(), metrics, audit }
    }

    /// Notes one call, and refuses it if it is abuse of a kind that `abuse.refuse_on` lists. Calls with the same
    /// `content` count as repeats.
    pub fn check(&self, caller: &Caller, content: impl Hash, has_injection: bool) -> Result<(), Problem> {
        let tenant = caller.tenant.name();
        let user = caller.user.as_deref();
        let seen =
            self.detector
                .observe((tenant, user), content, has_injection, &caller.config.abuse, || SteadyClock.now());
        for (kind, should_audit) in seen.found {
            self.metrics.abused(kind);
            if should_audit {
                self.audit.record(&Event::Abuse { tenant, user, kind, refused: seen.refusal.is_some() });
            }
        }
        match seen.refusal {
            Some(refusal) => Err(refusal),
            None => Ok(()),
        }
    }
}

/// Keeps what was used lately: between one and two generations of entries.
#[derive(Default)]
struct Recent<T> {
    young: HashMap<u64, T>,
    old: HashMap<u64, T>,
}

impl<T: Default> Recent<T> {
    fn entry(&mut self, key: u64) -> &mut T {
        let inherited = self.old.remove(&key);
        if self.young.len() >= GENERATION && !self.young.contains_key(&key) {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.entry(key).or_insert_with(|| inherited.unwrap_or_default())
    }
}

/// The times of the latest calls.
#[derive(Default)]
struct Times(VecDeque<Micros>);

impl Times {
    /// Adds one, and says whether the last `count` now lie within `window`.
    fn reach(&mut self, count: u64, window: Micros, now: Micros) -> bool {
        self.0.push_back(now);
        self.0.drain(..self.0.len().saturating_sub(count as usize));
        self.0.len() as u64 == count
            && self.0.front().is_some_and(|first| (0..window).contains(&(now - first)))
    }
}

#[derive(Default)]
struct History {
    calls: Times,
    reported: [Option<Micros>; 3],
    /// Why, and since when.
    refused: Option<(AbuseKind, Micros)>,
}

#[derive(Default)]
struct Detector {
    /// Randomly seeded, so that no caller can choose a name that collides with another's.
    hasher: RandomState,
    memory: Mutex<(Recent<History>, Recent<Times>)>,
}

#[derive(Default)]
struct Observation {
    /// Each kind of abuse, and whether to write it to the audit log.
    found: Vec<(AbuseKind, bool)>,
    refusal: Option<Problem>,
}

impl Detector {
    fn observe(
        &self,
        who: impl Hash,
        content: impl Hash,
        has_injection: bool,
        settings: &Abuse,
        clock: impl FnOnce() -> Micros,
    ) -> Observation {
        let who = self.hasher.hash_one(who);
        let content_hash = self.hasher.hash_one((who, content));
        let (callers, repeats) = &mut *self.memory.lock().expect("no holder panics");
        // Read under the lock, so that racing calls are noted in the order of their times.
        let now = clock();
        let history = callers.entry(who);
        // A refused call does not count, so that a client which retries is not shut out for ever.
        if let Some(refusal) = refusal(history, settings, now) {
            return Observation { found: Vec::new(), refusal: Some(refusal) };
        }
        let signs = [
            (AbuseKind::RapidFire, history.calls.reach(settings.calls_per_second + 1, SECOND, now)),
            (
                AbuseKind::Loop,
                repeats.entry(content_hash).reach(
                    settings.loop_calls,
                    settings.loop_window.0.as_micros() as Micros,
                    now,
                ),
            ),
            (AbuseKind::Injection, has_injection),
        ];
        let mut found = Vec::new();
        for (kind, _) in signs.into_iter().filter(|(_, seen)| *seen) {
            let refuses = settings.refuse_for.is_some() && settings.refuse_on.contains(&kind);
            let reported = &mut history.reported[kind as usize];
            let should_audit =
                refuses || reported.is_none_or(|last| !(0..REPORT_PAUSE).contains(&(now - last)));
            if should_audit {
                *reported = Some(now);
            }
            if refuses {
                history.refused = Some((kind, now));
                history.calls = Times::default();
                *repeats.entry(content_hash) = Times::default();
            }
            found.push((kind, should_audit));
        }
        Observation { found, refusal: refusal(history, settings, now) }
    }
}

fn refusal(history: &History, settings: &Abuse, now: Micros) -> Option<Problem> {
    let (kind, since) = history.refused?;
    let left = settings.refuse_for?.0.saturating_sub(Duration::from_micros(now.abs_diff(since)));
    if left.is_zero() {
        return None;
    }
    let detail =
        format!("this caller's calls are refused for a while, after abuse of the kind {}", name_of(&kind));
    Some(Problem::new(Code::RateLimited, detail).retry_after(left))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tuning::ConfigDuration;
    use std::sync::atomic::{AtomicI64, Ordering};

    /// Which of `count` calls, this far apart, is the first to be found out.
    fn first_found(count: Micros, gap: Micros, varied: bool) -> Option<(Micros, AbuseKind)> {
        let detector = Detector::default();
        let call = |number: Micros| {
            detector.observe("a", varied.then_some(number), false, &Abuse::default(), || number * gap)
        };
        (1..=count).find_map(|number| Some((number, call(number).found.first()?.0)))
    }

    #[test]
    fn each_kind_begins_exactly_at_its_threshold() {
        assert_eq!(first_found(500, SECOND / 5, true), None);
        assert_eq!(first_found(500, SECOND / 5 - 1, true), Some((6, AbuseKind::RapidFire)));
        assert_eq!(first_found(500, SECOND / 2, false), Some((100, AbuseKind::Loop)));
        assert_eq!(first_found(500, SECOND, false), None);
    }

    #[test]
    fn a_refusal_is_for_one_caller_and_ends() {
        let detector = Detector::default();
        let settings = Abuse { refuse_for: Some(ConfigDuration(Duration::from_secs(9))), ..Abuse::default() };
        let wait = |who, has_injection, at| {
            detector
                .observe(who, (), has_injection, &settings, || at * SECOND)
                .refusal
                .map(|problem| problem.retry_after.unwrap().as_secs())
        };
        assert_eq!(
            [wait("a", true, 0), wait("b", false, 1), wait("a", false, 8), wait("a", false, 9)],
            [Some(9), None, Some(1), None]
        );
    }

    #[test]
    fn racing_calls_are_all_counted_and_reported_once() {
        let detector = Detector::default();
        let ticks = AtomicI64::new(0);
        let clock = || {
            let now = ticks.fetch_add(1, Ordering::Relaxed);
            std::thread::yield_now();
            now
        };
        let calls = || {
            let call = |_| detector.observe("a", (), false, &Abuse::default(), clock).found;
            (0..100).flat_map(call).filter(|(kind, _)| *kind == AbuseKind::RapidFire).collect::<Vec<_>>()
        };
        let found = std::thread::scope(|scope| {
            [(); 8].map(|()| scope.spawn(calls)).map(|thread| thread.join().unwrap()).concat()
        });
        assert_eq!(
            (found.len(), found.iter().filter(|(_, should_audit)| *should_audit).count()),
            (800 - 5, 1)
        );
    }

    #[test]
    fn memory_is_bounded() {
        let detector = Detector::default();
        (0..5 * GENERATION).for_each(|user| drop(detector.observe(user, (), false, &Abuse::default(), || 0)));
        let (callers, repeats) = &*detector.memory.lock().unwrap();
        assert!(
            callers.young.len() + callers.old.len() + repeats.young.len() + repeats.old.len()
                <= 4 * GENERATION
        );
    }
}
