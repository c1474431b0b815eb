//! Reads usage from the store, in the units that admins see.

use crate::config::units::dollars;
use crate::job::{Problem, quoted};
use crate::store::{DailyUsage, Micros, Period, Store, StoreResult};
use jiff::civil::Date;
use schemars::JsonSchema;
use serde::Serialize;
use std::time::Duration;

/// What one tenant used on one day, on all nodes.
#[derive(Serialize, JsonSchema)]
pub struct UsageRow {
    pub tenant: String,
    /// In UTC, as in `2026-12-31`.
    pub day: String,
    /// Counted as for the quota `jobs_per_day`.
    pub jobs: u64,
    /// Of jobs, their compilers and checkers, and sessions between runs.
    pub cpu_ms: f64,
    /// Of jobs, their compilers and checkers. Waiting does not count.
    pub wall_ms: f64,
    /// The time that sessions were open and not paused.
    pub session_ms: u64,
    /// The size of each session's disk in MiB, times the milliseconds that it existed.
    pub disk_mb_ms: u64,
    /// Sent and received by jobs, sessions, tools and callbacks.
    pub egress_bytes: u64,
    /// Of settled budget reservations.
    pub tokens: u64,
    /// Of settled budget reservations, and of tools that have a price.
    pub usd: f64,
}

impl From<DailyUsage> for UsageRow {
    fn from(DailyUsage { day, tenant, amounts }: DailyUsage) -> Self {
        Self {
            tenant,
            day,
            jobs: amounts.jobs,
            cpu_ms: amounts.cpu_micros as f64 / 1000.0,
            wall_ms: amounts.wall_micros as f64 / 1000.0,
            session_ms: amounts.session_ms,
            disk_mb_ms: amounts.disk_mb_ms,
            egress_bytes: amounts.egress_bytes,
            tokens: amounts.tokens,
            usd: dollars(amounts.micro_usd),
        }
    }
}

/// A range of days that includes both of its ends. Either may be open.
pub struct Days {
    from: Option<String>,
    to: Option<String>,
}

impl Days {
    pub fn new(from: Option<String>, to: Option<String>) -> Result<Self, Problem> {
        for (field, text) in [("from", &from), ("to", &to)] {
            if let Some(text) = text
                && !is_day(text)
            {
                let why =
                    format!("{} is not a day; write it as year-month-day, such as 2026-01-31", quoted(text));
                return Err(Problem::invalid(field, why));
            }
        }
        if let (Some(from), Some(to)) = (&from, &to)
            && from > to
        {
            return Err(Problem::invalid("from", format!("{from} is after `to`, which is {to}; swap them")));
        }
        Ok(Self { from, to })
    }

    fn contains(&self, day: &str) -> bool {
        self.from.as_deref().is_none_or(|from| from <= day) && self.to.as_deref().is_none_or(|to| day <= to)
    }
}

/// Days are compared as text, so only the one spelling will do.
fn is_day(text: &str) -> bool {
    !text.starts_with('-') && text.parse::<Date>().is_ok_and(|date| date.to_string() == text)
}

pub(super) fn first_kept_day(now: Micros, keep: Duration) -> String {
    Period::day(now - keep.as_micros() as Micros).name
}

/// By day, and then by tenant. Each day is one read, so that a long report never holds the store up.
pub async fn read_report(
    store: &dyn Store,
    tenant: Option<&str>,
    wanted: &Days,
    keep: Duration,
) -> StoreResult<Vec<UsageRow>> {
    let first_kept_day = first_kept_day(store.now(), keep);
    let mut days = store.usage_days().await?;
    days.retain(|day| *day >= first_kept_day && wanted.contains(day));
    days.sort();
    let mut report = Vec::new();
    for day in days {
        let mut rows = store.usage_on(&day, tenant).await?;
        rows.sort_unstable_by(|one, other| one.tenant.cmp(&other.tenant));
        report.extend(rows.into_iter().map(UsageRow::from));
    }
    Ok(report)
}
