//! Caps the lines that a caller can cause at no cost to itself, so that it cannot rotate the others out of the log.
//!
//! Each tenant has a token bucket for each kind of line. Events that find it empty are counted instead.

use super::Event;
use crate::config::Audit;
use crate::job::name_of;
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

/// How many lines a full bucket allows at once, in a log of any usual size.
const LARGEST_BURST: u64 = 100;
const SMALLEST_BURST: u64 = 3;
/// In a small log, a burst is one line for each this many KiB that the log keeps.
const LOG_KB_PER_LINE: u64 = 4;
/// A bucket gains one line in this time.
const REFILL: Duration = Duration::from_secs(6);

/// Whose lines, and of which kind, share a bucket.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Source {
    /// `None` for callers who have not logged in.
    pub tenant: Option<String>,
    pub kind: &'static str,
}

/// Events that got no line.
#[derive(Default)]
pub struct Unlogged {
    pub count: u64,
    /// How many of them were refusals with each code.
    pub codes: BTreeMap<String, u64>,
}

struct Bucket {
    /// Lines that were written and that time has not yet paid back.
    spent: u64,
    refilled: Instant,
    unlogged: Unlogged,
}

#[derive(Default)]
pub struct Throttle {
    buckets: HashMap<Source, Bucket>,
}

impl Source {
    /// `None` for an event that always gets a line: it is the daemon's own, or its request counted towards a rate.
    pub fn of(event: &Event) -> Option<Self> {
        let (tenant, kind) = match event {
            Event::Refusal { tenant, .. } => (Some(*tenant), "refusal"),
            // A caller can name any number of users, and each is reported separately.
            Event::Abuse { tenant, .. } => (Some(*tenant), "abuse"),
            // A grant is used before the call's arguments and rates are checked.
            Event::Grant { tenant, step: "used", .. } => (Some(*tenant), "grant"),
            Event::LoginFailed { .. } => (None, "login_failed"),
            _ => return None,
        };
        Some(Self { tenant: tenant.map(str::to_owned), kind })
    }
}

impl Throttle {
    /// Whether the event gets a line. If not, it is counted.
    pub fn admit(&mut self, source: &Source, event: &Event, settings: &Audit, now: Instant) -> bool {
        let bucket = self.buckets.entry(source.clone()).or_insert_with(|| Bucket {
            spent: 0,
            refilled: now,
            unlogged: Unlogged::default(),
        });
        bucket.refill(now);
        if bucket.spent < burst(settings) {
            bucket.spent += 1;
            return true;
        }
        bucket.unlogged.count += 1;
        if let Event::Refusal { code, .. } = event {
            *bucket.unlogged.codes.entry(name_of(code)).or_default() += 1;
        }
        false
    }

    /// Takes one source's count, which starts again from 0.
    pub fn take_count(&mut self, source: &Source) -> u64 {
        match self.buckets.get_mut(source) {
            Some(bucket) => std::mem::take(&mut bucket.unlogged).count,
            None => 0,
        }
    }

    /// Takes every count that is above 0.
    pub fn take_all_counts(&mut self) -> Vec<(Source, Unlogged)> {
        let mut counts = Vec::new();
        for (source, bucket) in &mut self.buckets {
            if bucket.unlogged.count > 0 {
                counts.push((source.clone(), std::mem::take(&mut bucket.unlogged)));
            }
        }
        counts
    }
}

impl Bucket {
    fn refill(&mut self, now: Instant) {
        let earned = now.duration_since(self.refilled).as_secs() / REFILL.as_secs();
        self.spent = self.spent.saturating_sub(earned);
        self.refilled += Duration::from_secs(earned * REFILL.as_secs());
    }
}

fn burst(settings: &Audit) -> u64 {
    let kept_kb = settings.rotate_kb.saturating_mul(settings.keep_files);
    (kept_kb / LOG_KB_PER_LINE).clamp(SMALLEST_BURST, LARGEST_BURST)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::job::Code;

    #[test]
    fn a_flood_gets_one_burst_and_then_a_line_for_each_refill() {
        let event = Event::Refusal {
            tenant: "a",
            user: None,
            key: None,
            peer: None,
            route: "/",
            code: Code::Invalid,
        };
        let source = Source::of(&event).unwrap();
        let mut throttle = Throttle::default();
        let mut flood =
            |at| (0..500).filter(|_| throttle.admit(&source, &event, &Audit::default(), at)).count();
        let start = Instant::now();
        assert_eq!(flood(start), 100);
        assert_eq!(flood(start + REFILL * 2), 2);
        assert_eq!(flood(start + REFILL * 1000), 100);
        assert_eq!(throttle.take_count(&source), 1500 - 202);
    }
}
