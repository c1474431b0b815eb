//! Logs, audits and counts a queued job that ended without a run, which the layers never report.

use super::payload;
use super::record::JobRef;
use crate::audit::{AuditLog, Event, Run, sha256};
use crate::job::{JobResult, Usage};
use crate::layers::{EndedBy, Metrics, Origin, Reportable};
use crate::runner::Runner;
use serde::Deserialize;
use serde::de::IgnoredAny;
use std::time::Duration;

/// What the log and the audit log say of a request.
pub struct Summary {
    pub(super) language: String,
    pub(super) user: Option<String>,
    policy: String,
    code_sha256: String,
    is_graded: bool,
    origin: Origin,
}

/// The part of a stored request that is summarised. Unlike the whole, it need not be valid any more.
#[derive(Default, Deserialize)]
#[serde(default)]
struct StoredRequest {
    language: String,
    code: String,
    user: Option<String>,
    policy: Option<String>,
    expected_output: Option<IgnoredAny>,
    expected_output_base64: Option<IgnoredAny>,
    checker: Option<IgnoredAny>,
}

pub(super) fn cancelled_result(job: &JobRef, ended_by: Option<EndedBy>) -> JobResult {
    let mut result = JobResult::cancelled(job.id.clone());
    if let Some(by) = ended_by {
        result.add_to_message(by.sentence());
    }
    result
}

impl Summary {
    pub(super) fn of(runner: &Runner, payload: &[u8]) -> Self {
        let request: StoredRequest = serde_json::from_slice(payload::request_in(payload)).unwrap_or_default();
        // The language labels a metric, so it must be a runtime's name and not the caller's text.
        let language = match runner.settings().runtimes.name_of(&request.language) {
            Some(name) => name.to_string(),
            None => "other".to_owned(),
        };
        Summary {
            language,
            user: request.user,
            origin: payload::provenance_in(payload).origin,
            policy: request.policy.unwrap_or_else(|| "default".to_owned()),
            code_sha256: sha256(&request.code),
            is_graded: request
                .expected_output
                .or(request.expected_output_base64)
                .or(request.checker)
                .is_some(),
        }
    }

    /// Adds what the layers would have: the time that the job waited, and its verdict.
    pub(super) fn complete(&self, result: &mut JobResult, waited: Duration) {
        result.usage.queue_ms = Usage::ms(waited);
        if self.is_graded {
            result.mark_graded();
        }
    }

    /// Only the daemon that stored `result` calls this, so the job is reported once.
    pub(super) fn report_unstarted(
        &self,
        metrics: &Metrics,
        audit: &AuditLog,
        job: &JobRef,
        result: &JobResult,
    ) {
        metrics.job_ended(&job.id, &job.tenant, &self.language, &result.report());
        audit.record(&Event::Run(Run {
            id: &job.id,
            tenant: &job.tenant,
            user: self.user.as_deref(),
            key: self.origin.key.as_deref(),
            peer: self.origin.peer.as_deref(),
            tool: None,
            language: &self.language,
            code_sha256: self.code_sha256.clone(),
            policy: &self.policy,
            policy_sha256: None,
            environment: None,
            volumes: &[],
            status: Some(result.status),
            fault: None,
            exit_code: None,
            denied: &[],
            network: None,
            attempts: 0,
            cpu_ms: 0.0,
            wall_ms: None,
            memory_peak_bytes: None,
        }));
    }
}
