//! Opens a session for E2B's request to create a sandbox.

use super::network::NetworkRules;
use super::refusals::{is_given, memory_snapshot, unsupported};
use super::views::{Access, VolumeMount, volume_path};
use crate::http::body::JsonBody;
use crate::job::{LimitChoices, Limits, Login, MIB, Problem, quoted};
use crate::layers::Caller;
use crate::services::sessions::{
    BetweenRuns, Labels, OnIdle, SandboxSettings, SessionRequest, Sessions, Storage, disk_ceiling_mb,
    longest_idle_ms, workspace_policy,
};
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;

pub const OLDER_PATH: &str = "/sandboxes";
/// The SDKs' own defaults. Both stand for the tenant's default environment.
const BASE_TEMPLATE: &str = "base";
const INTERPRETER_TEMPLATE: &str = "code-interpreter-v1";
const DEFAULT_TIMEOUT_MS: u64 = 300_000;
/// Each is lowered to the tenant's ceiling.
const LIMITS: Limits = Limits {
    timeout_ms: u64::MAX,
    memory_mb: 512,
    cpu_percent: 200,
    processes: 256,
    output_bytes: 32 * MIB,
    ..Limits::DEFAULT
};
const INTERPRETER_MEMORY_MB: u64 = 1024;

/// Unknown members are ignored.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", expecting = "a JSON object")]
pub struct NewSandbox {
    /// An environment's name. `base` and `code-interpreter-v1` give the tenant's default.
    #[serde(rename = "templateID")]
    template: String,
    /// Seconds until it is killed or paused. By default 300.
    timeout: Option<u64>,
    metadata: Option<Labels>,
    env_vars: Option<BTreeMap<String, String>>,
    cpu_count: Option<u64>,
    #[serde(rename = "memoryMB")]
    memory_mb: Option<u64>,
    #[serde(rename = "allow_internet_access")]
    allow_internet_access: Option<bool>,
    network: Option<NetworkRules>,
    auto_pause: Option<bool>,
    auto_pause_memory: Option<bool>,
    auto_resume: Option<AutoResume>,
    paused_retention_seconds: Option<u64>,
    /// Each path must be `/volumes/NAME`.
    volume_mounts: Option<Vec<VolumeMount>>,
    #[serde(default)]
    #[schemars(skip)]
    mcp: Value,
    #[serde(default)]
    #[schemars(skip)]
    iam: Value,
}

#[derive(Deserialize, JsonSchema)]
struct AutoResume {
    enabled: bool,
}

pub async fn create(
    State(sessions): State<Arc<Sessions>>,
    Extension(caller): Extension<Caller>,
    uri: Uri,
    JsonBody(asked): JsonBody<NewSandbox>,
) -> Result<(StatusCode, Json<Access>), Problem> {
    let template = asked.template.clone();
    let request = asked.into_session(&caller, uri.path() == OLDER_PATH)?;
    let open = sessions.open(caller.clone(), request, None).await?;
    Ok((StatusCode::CREATED, Json(Access::new(&caller, &open, &template))))
}

impl NewSandbox {
    fn into_session(self, caller: &Caller, is_from_older_sdk: bool) -> Result<SessionRequest, Problem> {
        if is_given(&self.mcp) {
            return Err(unsupported("mcp", "start the MCP server as a command"));
        } else if is_given(&self.iam) {
            return Err(unsupported("iam", "pass credentials as the sandbox's variables"));
        } else if self.auto_pause_memory == Some(true) && !is_from_older_sdk {
            return Err(memory_snapshot("autoPauseMemory"));
        }
        let limits = self.limits(caller);
        let mut network = self.network.unwrap_or_default();
        network.allow_internet_access = self.allow_internet_access.or(network.allow_internet_access);
        let is_default = [BASE_TEMPLATE, INTERPRETER_TEMPLATE].contains(&self.template.as_str());
        let at_the_end = if self.auto_pause == Some(true) { OnIdle::Pause } else { OnIdle::Delete };
        Ok(SessionRequest {
            env: self.env_vars,
            limits: Some(limits),
            policy: Some(workspace_policy(caller)),
            network: Some(network.within(&caller.tenant.egress)?),
            environment: if is_default { None } else { Some(self.template.clone()) },
            volumes: Some(volume_names(self.volume_mounts.unwrap_or_default())?),
            login: Some(Login::User),
            storage: Some(Storage::Disk),
            between_runs: Some(BetweenRuns::Run),
            // No deadline is further off than this, so idleness never ends a sandbox first.
            idle_ms: Some(longest_idle_ms(&caller.config.sessions)),
            on_idle: Some(at_the_end),
            lifetime_ms: Some(lifetime_ms(self.timeout, caller)?),
            on_deadline: Some(at_the_end),
            keep_paused_ms: keep_paused_ms(self.paused_retention_seconds, caller)?,
            labels: self.metadata,
            sandbox: Some(SandboxSettings {
                template: self.template,
                auto_resume: self.auto_resume.is_some_and(|auto_resume| auto_resume.enabled),
                is_from_older_sdk,
            }),
            ..SessionRequest::default()
        })
    }

    /// What the request chose is not lowered, so the session refuses it if it is too much.
    fn limits(&self, caller: &Caller) -> LimitChoices {
        let mut usual = Limits { disk_mb: caller.config.sessions.disk_mb, ..LIMITS };
        if self.template == INTERPRETER_TEMPLATE {
            usual.memory_mb = INTERPRETER_MEMORY_MB;
        }
        let usual = usual.clamped(&Limits { disk_mb: disk_ceiling_mb(caller), ..caller.ceilings() });
        LimitChoices {
            timeout_ms: Some(usual.timeout_ms),
            memory_mb: Some(self.memory_mb.unwrap_or(usual.memory_mb)),
            cpu_percent: Some(self.cpu_count.map_or(usual.cpu_percent, |cores| cores.saturating_mul(100))),
            processes: Some(usual.processes),
            output_bytes: Some(usual.output_bytes),
            disk_mb: Some(usual.disk_mb),
            ..LimitChoices::default()
        }
    }
}

fn volume_names(mounts: Vec<VolumeMount>) -> Result<Vec<String>, Problem> {
    let mut names = Vec::new();
    for VolumeMount { name, path } in mounts {
        let place = volume_path(&name);
        if path.trim_end_matches('/') != place {
            let why = format!("{} can be mounted only at {}", quoted(&name), quoted(&place));
            return Err(Problem::invalid("volumeMounts", why));
        }
        names.push(name);
    }
    Ok(names)
}

/// From a request's `timeout`. One of 0 passes at once.
pub fn lifetime_ms(timeout: Option<u64>, caller: &Caller) -> Result<u64, Problem> {
    let ceiling_ms = longest_idle_ms(&caller.config.sessions);
    match timeout {
        Some(seconds) => milliseconds("timeout", seconds, ceiling_ms, "sessions.max_idle"),
        None => Ok(DEFAULT_TIMEOUT_MS.min(ceiling_ms)),
    }
}

pub fn keep_paused_ms(retention: Option<u64>, caller: &Caller) -> Result<Option<u64>, Problem> {
    let Some(seconds) = retention else { return Ok(None) };
    let ceiling_ms = caller.config.sessions.keep_paused.as_millis() as u64;
    milliseconds("pausedRetentionSeconds", seconds, ceiling_ms, "sessions.keep_paused").map(Some)
}

fn milliseconds(field: &str, seconds: u64, ceiling_ms: u64, setting: &str) -> Result<u64, Problem> {
    let ceiling = ceiling_ms / 1000;
    if seconds > ceiling {
        let why =
            format!("{seconds} seconds is above the ceiling of {ceiling}, which is the operator's {setting}");
        return Err(Problem::invalid(field, why));
    }
    Ok((seconds * 1000).max(1))
}
