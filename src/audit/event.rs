//! The events that the audit log records.

use crate::job::{Code, Denied, Network, Status};
use serde::Serialize;
use std::collections::BTreeMap;

/// One line of the log. No event holds an API key, or a job's code or output.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event<'a> {
    Start {
        version: &'a str,
        config_sha256: String,
        files_sha256: &'a str,
    },
    Stop,
    Reload {
        ok: bool,
        config_sha256: Option<String>,
        files_sha256: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        cause: Option<&'a str>,
    },
    Run(Run<'a>),
    /// A queued job's result was sent to its callback URL. `status` is that of the answer, if there was one.
    Callback {
        id: &'a str,
        tenant: &'a str,
        status: Option<u16>,
        network: Option<Network>,
    },
    Session {
        id: &'a str,
        tenant: &'a str,
        user: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        key: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        peer: Option<&'a str>,
        language: &'a str,
        /// `opened`, `forked`, `changed`, `linked`, `paused`, `resumed`, `closed` or `expired`.
        step: &'a str,
    },
    /// What a session did between runs.
    SessionUsage {
        id: &'a str,
        tenant: &'a str,
        user: Option<&'a str>,
        policy: &'a str,
        denied: &'a [Denied],
        #[serde(skip_serializing_if = "Option::is_none")]
        network: Option<&'a Network>,
        cpu_ms: f64,
    },
    /// An admin ended a job or a session.
    AdminEnded {
        /// `job` or `session`.
        kind: &'a str,
        id: &'a str,
        tenant: &'a str,
        /// The admin's own tenant.
        by: &'a str,
        /// The name of the admin's API key.
        key: Option<&'a str>,
        peer: Option<&'a str>,
    },
    Grant {
        id: &'a str,
        tenant: &'a str,
        user: Option<&'a str>,
        tool: &'a str,
        /// `requested`, `approved`, `denied`, `revoked` or `used`.
        step: &'a str,
        /// The tenant that took the step.
        by: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<&'a str>,
    },
    Abuse {
        tenant: &'a str,
        user: Option<&'a str>,
        kind: crate::config::tuning::AbuseKind,
        refused: bool,
    },
    Refusal {
        tenant: &'a str,
        user: Option<&'a str>,
        key: Option<&'a str>,
        peer: Option<&'a str>,
        route: &'a str,
        code: Code,
    },
    /// `unlogged` counts the earlier failures that the throttle dropped. [`super::AuditLog`] fills it in.
    LoginFailed {
        peer: &'a str,
        route: &'a str,
        unlogged: u64,
    },
    /// The throttle dropped `unlogged` events of this `kind`.
    Suppressed {
        tenant: Option<&'a str>,
        kind: &'a str,
        unlogged: u64,
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        codes: BTreeMap<String, u64>,
    },
    /// Lines before `oldest` have been deleted.
    Rotated {
        oldest: u64,
    },
    /// A crash left an unfinished last line of this many bytes, which was removed at the next start.
    Torn {
        bytes: u64,
    },
    /// The daemon found a log without its head file, so lines may have been cut off before this one.
    HeadMissing,
    CheckpointFailed {
        cause: &'a str,
    },
    /// This many lines are in the log and did not reach its copy.
    CopyDropped {
        lines: u64,
    },
    /// Writing works again, after `lost` events could not be written.
    Resumed {
        lost: u64,
    },
}

#[derive(Serialize)]
pub struct Run<'a> {
    pub id: &'a str,
    pub tenant: &'a str,
    pub user: Option<&'a str>,
    /// The name of the API key that asked for it.
    pub key: Option<&'a str>,
    pub peer: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool: Option<&'a str>,
    pub language: &'a str,
    pub code_sha256: String,
    pub policy: &'a str,
    pub policy_sha256: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub environment: Option<&'a str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub volumes: &'a [String],
    /// Absent after a sandbox fault.
    pub status: Option<Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<Code>,
    pub exit_code: Option<i32>,
    pub denied: &'a [Denied],
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network: Option<&'a Network>,
    pub attempts: u32,
    pub cpu_ms: f64,
    /// Of its last attempt, as the memory is.
    pub wall_ms: Option<f64>,
    pub memory_peak_bytes: Option<u64>,
}
