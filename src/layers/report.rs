//! How finished work appears in the audit log, the log and the metrics, whatever kind of work it was.

use super::admission::Admission;
use crate::job::{Denied, JobResult, Network, Status};
use crate::runner::Control;
use std::time::Duration;

/// What was asked for.
pub struct Subject<'a> {
    pub admission: &'a Admission,
    pub control: &'a Control,
    pub language: &'a str,
    /// Only its hash is recorded.
    pub code: &'a [u8],
    pub policy: &'a str,
    pub environment: Option<&'a str>,
    pub volumes: &'a [String],
}

/// How it ended.
#[derive(Default)]
pub struct Report<'a> {
    pub status: Status,
    pub exit_code: Option<i32>,
    pub policy_sha256: &'a str,
    pub denied: &'a [Denied],
    pub network: Option<&'a Network>,
    pub queue_ms: f64,
    /// From leaving the queue to having a cell.
    pub start_time: Duration,
    pub wall_ms: f64,
    pub memory_peak_bytes: Option<u64>,
}

/// The result of a kind of work that passes through the layers.
pub trait Reportable {
    fn report(&self) -> Report<'_>;
}

impl Reportable for JobResult {
    fn report(&self) -> Report<'_> {
        Report {
            status: self.status,
            exit_code: self.exit_code,
            policy_sha256: &self.isolation.policy_sha256,
            denied: &self.denied,
            network: self.network.as_ref(),
            queue_ms: self.usage.queue_ms,
            start_time: self.start_time,
            wall_ms: self.usage.wall_ms,
            memory_peak_bytes: self.usage.memory_peak_bytes,
        }
    }
}
