//! Recent samples of what a session uses.

use schemars::JsonSchema;
use serde::Serialize;
use std::collections::VecDeque;

const INTERVAL_MS: i64 = 5000;
const MOST_SAMPLES: usize = 180;

#[derive(Clone, Copy, Serialize, JsonSchema)]
pub struct Sample {
    /// In milliseconds since 1970.
    pub time_ms: i64,
    /// The mean since the sample before, where 100 is one core.
    pub cpu_percent: f64,
    pub memory_bytes: u64,
    /// Null for a disk with no hard limit.
    pub disk_bytes: Option<u64>,
}

#[derive(Default)]
pub(super) struct History {
    samples: VecDeque<Sample>,
    /// The session's CPU time as of the last sample.
    cpu_ms: f64,
}

impl History {
    /// Oldest first.
    pub fn samples(&self) -> Vec<Sample> {
        self.samples.iter().copied().collect()
    }

    pub fn is_due(&self, now_ms: i64) -> bool {
        self.samples.back().is_none_or(|last| now_ms - last.time_ms >= INTERVAL_MS)
    }

    /// `cpu_ms` is the session's whole CPU time. The first sample spreads it over the time since `created_at`.
    pub fn mean_cpu_percent(&self, now_ms: i64, cpu_ms: f64, created_at: i64) -> f64 {
        let since = self.samples.back().map_or(created_at, |last| last.time_ms);
        100.0 * (cpu_ms - self.cpu_ms) / (now_ms - since).max(1) as f64
    }

    pub fn push(&mut self, sample: Sample, cpu_ms: f64) {
        if self.samples.len() == MOST_SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
        self.cpu_ms = cpu_ms;
    }
}
