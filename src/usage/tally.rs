//! What this daemon has counted and not yet written to the store.

use crate::store::{Amounts, DailyUsage, Micros, Period, Store};
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

pub struct Tally {
    /// Its clock says which day it is.
    store: Arc<dyn Store>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    sums: Sums,
    running: HashMap<u64, Running>,
    stopwatches_started: u64,
}

/// By day and tenant.
#[derive(Default)]
struct Sums(BTreeMap<(String, String), Amounts>);

/// Something that is charged for the time that it lasts.
struct Running {
    tenant: String,
    /// What it adds in a given number of milliseconds.
    amounts_in: Box<dyn Fn(u64) -> Amounts + Send>,
    counted_until: Instant,
}

/// Time is counted until this is dropped.
pub struct Stopwatch {
    tally: Arc<Tally>,
    id: u64,
}

impl Tally {
    pub fn new(store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self { store, state: Mutex::default() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    /// Counts the amounts towards today.
    pub fn add(&self, tenant: &str, amounts: Amounts) {
        let today = Period::day(self.store.now());
        self.state().sums.add(today.name, tenant, amounts);
    }

    pub fn time_session(self: &Arc<Self>, tenant: &str) -> Stopwatch {
        self.start(tenant, |session_ms| Amounts { session_ms, ..Amounts::default() })
    }

    pub fn time_disk(self: &Arc<Self>, tenant: &str, size_mb: u64) -> Stopwatch {
        self.start(tenant, move |ms| Amounts { disk_mb_ms: size_mb.saturating_mul(ms), ..Amounts::default() })
    }

    fn start(
        self: &Arc<Self>,
        tenant: &str,
        amounts_in: impl Fn(u64) -> Amounts + Send + 'static,
    ) -> Stopwatch {
        let running = Running {
            tenant: tenant.to_owned(),
            amounts_in: Box::new(amounts_in),
            counted_until: Instant::now(),
        };
        let mut state = self.state();
        state.stopwatches_started += 1;
        let id = state.stopwatches_started;
        state.running.insert(id, running);
        Stopwatch { tally: self.clone(), id }
    }

    /// Adds what is counted elsewhere as it happens: traffic, and the time on the stopwatches.
    pub(super) fn catch_up(&self) {
        for (tenant, egress_bytes) in crate::egress::take_totals() {
            self.add(&tenant, Amounts { egress_bytes, ..Amounts::default() });
        }
        let now = self.store.now();
        let State { sums, running, .. } = &mut *self.state();
        for each in running.values_mut() {
            each.count_until(now, sums);
        }
    }

    pub(super) fn rows(&self) -> Vec<DailyUsage> {
        self.state().sums.rows()
    }

    /// As [`Self::rows`], after which the sums start from nothing.
    pub(super) fn take_rows(&self) -> Vec<DailyUsage> {
        let sums = std::mem::take(&mut self.state().sums);
        sums.rows()
    }
}

impl Sums {
    fn add(&mut self, day: String, tenant: &str, amounts: Amounts) {
        if amounts != Amounts::default() {
            self.0.entry((day, tenant.to_owned())).or_default().add(amounts);
        }
    }

    fn rows(&self) -> Vec<DailyUsage> {
        let mut rows = Vec::new();
        for ((day, tenant), amounts) in &self.0 {
            rows.push(DailyUsage { day: day.clone(), tenant: tenant.clone(), amounts: *amounts });
        }
        rows
    }
}

impl Running {
    /// The length of time comes from the monotonic clock, so setting the host's clock adds none.
    fn count_until(&mut self, now: Micros, sums: &mut Sums) {
        let elapsed_ms = self.counted_until.elapsed().as_millis() as u64;
        self.counted_until += Duration::from_millis(elapsed_ms);
        for (day, ms) in split_by_day(now, elapsed_ms) {
            sums.add(day, &self.tenant, (self.amounts_in)(ms));
        }
    }
}

/// How many of the `total_ms` that end at `now` fall on each day.
fn split_by_day(now: Micros, total_ms: u64) -> Vec<(String, u64)> {
    let end_ms = now / 1000;
    let mut start_ms = end_ms - total_ms as i64;
    let mut parts = Vec::new();
    while start_ms < end_ms {
        let day = Period::day(start_ms * 1000);
        let part_end_ms = end_ms.min(day.end / 1000);
        parts.push((day.name, (part_end_ms - start_ms) as u64));
        start_ms = part_end_ms;
    }
    parts
}

impl Drop for Stopwatch {
    fn drop(&mut self) {
        let now = self.tally.store.now();
        let mut state = self.tally.state();
        if let Some(mut running) = state.running.remove(&self.id) {
            running.count_until(now, &mut state.sums);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_is_divided_at_each_midnight() {
        let now = "2027-01-01T00:00:02Z".parse::<jiff::Timestamp>().unwrap().as_microsecond();
        let part = |day: &str, ms: u64| (day.to_owned(), ms);
        assert!(split_by_day(now, 0).is_empty());
        assert_eq!(split_by_day(now, 2000), [part("2027-01-01", 2000)]);
        assert_eq!(
            split_by_day(now, 86_405_000),
            [part("2026-12-30", 3000), part("2026-12-31", 86_400_000), part("2027-01-01", 2000)]
        );
    }
}
