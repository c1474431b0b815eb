//! How finished work appears in the audit log, the log and the metrics, whatever kind of work it was.

use super::admission::Admission;
use crate::job::{Denied, JobResult, Network, Start, Status};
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
    /// `None` unless it had a cell of its own.
    pub start: Option<Start>,
    pub is_session_run: bool,
    /// The wall time of its compiler, if that ran for this result.
    pub compile_ms: Option<f64>,
    pub checker_ms: Option<f64>,
}

impl Report<'_> {
    /// False if it ended in the queue, or at its compiler.
    pub fn has_run(&self) -> bool {
        self.status != Status::CompileError && self.wall_ms > 0.0
    }
}

/// The result of a kind of work that passes through the layers.
pub trait Reportable {
    fn report(&self) -> Report<'_>;
}

impl Reportable for JobResult {
    fn report(&self) -> Report<'_> {
        let has_own_cell = self.session.is_none() && !self.isolation.policy.is_empty();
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
            start: if has_own_cell { Some(self.isolation.start) } else { None },
            is_session_run: self.session.is_some(),
            compile_ms: match &self.compile {
                Some(compile) if !compile.reused => Some(compile.usage.wall_ms),
                _ => None,
            },
            checker_ms: self.checker.as_ref().map(|checker| checker.usage.wall_ms),
        }
    }
}
