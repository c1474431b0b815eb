//! What tenants have used, as the store keeps it: sums by tenant and UTC day.

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// How long the store remembers a writer's last batch, and so recognises one that is sent again.
pub(super) const WRITER_LIFE: Duration = Duration::from_secs(90 * 86_400);

/// Every amount is a whole number, so that sums are exact.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Amounts {
    pub jobs: u64,
    pub cpu_micros: u64,
    pub wall_micros: u64,
    pub session_ms: u64,
    pub disk_mb_ms: u64,
    pub egress_bytes: u64,
    pub tokens: u64,
    pub micro_usd: u64,
}

impl Amounts {
    /// The names under which both stores keep the amounts, in the order of [`Self::values`].
    pub(super) const NAMES: [&str; 8] = [
        "jobs",
        "cpu_micros",
        "wall_micros",
        "session_ms",
        "disk_mb_ms",
        "egress_bytes",
        "tokens",
        "micro_usd",
    ];

    /// Both stores count in signed 64-bit integers.
    pub(super) fn values(self) -> [i64; 8] {
        let Self { jobs, cpu_micros, wall_micros, session_ms, disk_mb_ms, egress_bytes, tokens, micro_usd } =
            self;
        [jobs, cpu_micros, wall_micros, session_ms, disk_mb_ms, egress_bytes, tokens, micro_usd]
            .map(|amount| i64::try_from(amount).unwrap_or(i64::MAX))
    }

    pub(super) fn from_values(values: [i64; 8]) -> Self {
        let [jobs, cpu_micros, wall_micros, session_ms, disk_mb_ms, egress_bytes, tokens, micro_usd] =
            values.map(|value| value.max(0) as u64);
        Self { jobs, cpu_micros, wall_micros, session_ms, disk_mb_ms, egress_bytes, tokens, micro_usd }
    }

    pub fn add(&mut self, more: Self) {
        let mut sums = self.values();
        for (sum, value) in sums.iter_mut().zip(more.values()) {
            *sum = sum.saturating_add(value);
        }
        *self = Self::from_values(sums);
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DailyUsage {
    /// As in `2026-12-31`, so that days sort as text.
    pub day: String,
    pub tenant: String,
    pub amounts: Amounts,
}

/// Amounts to add to the sums. A writer sends its batches in order, each until the store has confirmed it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UsageBatch {
    /// The id of the node that counted them.
    pub writer: String,
    /// Counts that node's batches, from 1.
    pub sequence: u64,
    pub rows: Vec<DailyUsage>,
}
