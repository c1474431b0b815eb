//! Sandboxes and their metrics, in E2B's shapes.

use crate::api::e2b::sandbox::{ENVD_TOKEN, TRAFFIC_TOKEN};
use crate::job::{Limits, MIB};
use crate::layers::Caller;
use crate::services::sessions::{Labels, OnIdle, OpenSession, Sample, SandboxView, as_date};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use wire::VOLUMES_FOLDER;

/// The SDKs decide by this which of envd's features to use.
const ENVD_VERSION: &str = "0.6.4";
/// Without a domain, the SDKs would send code and tokens to E2B's cloud. This one never resolves.
const NO_DOMAIN: &str = "cordon.invalid";

#[derive(Serialize, JsonSchema)]
struct Identity {
    #[serde(rename = "sandboxID")]
    id: String,
    #[serde(rename = "templateID")]
    template: String,
    alias: String,
    #[serde(rename = "clientID")]
    client: &'static str,
    #[serde(rename = "envdVersion")]
    envd_version: &'static str,
    domain: String,
}

impl Identity {
    fn new(caller: &Caller, id: &str, template: &str) -> Self {
        Self {
            id: id.to_owned(),
            template: template.to_owned(),
            alias: template.to_owned(),
            client: "cordon",
            envd_version: ENVD_VERSION,
            domain: caller.config.sessions.preview_domain.as_deref().unwrap_or(NO_DOMAIN).to_owned(),
        }
    }
}

/// What a client needs in order to use a sandbox.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "SandboxAccess")]
pub struct Access {
    #[serde(flatten)]
    identity: Identity,
    envd_access_token: String,
    traffic_access_token: String,
}

impl Access {
    pub fn new(caller: &Caller, open: &OpenSession, template: &str) -> Self {
        Self {
            identity: Identity::new(caller, &open.id, template),
            envd_access_token: open.token(ENVD_TOKEN),
            traffic_access_token: open.token(TRAFFIC_TOKEN),
        }
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "SandboxDetail")]
pub struct Detail {
    #[serde(flatten)]
    identity: Identity,
    state: &'static str,
    started_at: String,
    /// Its deadline, or when it was paused.
    end_at: String,
    /// When it is deleted, if it is paused.
    expires_at: Option<String>,
    paused_retention_seconds: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pause_mode: Option<&'static str>,
    cpu_count: u64,
    #[serde(rename = "memoryMB")]
    memory_mb: u64,
    #[serde(rename = "diskSizeMB")]
    disk_mb: u64,
    metadata: Labels,
    /// Whether it may connect anywhere at all.
    allow_internet_access: bool,
    network: SandboxNetwork,
    lifecycle: SandboxLifecycle,
    volume_mounts: Vec<VolumeMount>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct SandboxNetwork {
    allow_out: Vec<String>,
    deny_out: [&'static str; 1],
    allow_public_traffic: bool,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct SandboxLifecycle {
    auto_resume: bool,
    on_timeout: &'static str,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct VolumeMount {
    pub name: String,
    pub path: String,
}

pub fn volume_path(name: &str) -> String {
    format!("{VOLUMES_FOLDER}/{name}")
}

pub fn state_of(view: &SandboxView) -> &'static str {
    if view.is_paused() { "paused" } else { "running" }
}

impl Detail {
    pub fn new(caller: &Caller, view: SandboxView) -> Self {
        Self {
            identity: Identity::new(caller, &view.id, &view.settings.template),
            state: state_of(&view),
            started_at: as_date(view.created_at),
            end_at: as_date(view.ends_at),
            expires_at: view.kept_until.map(as_date),
            paused_retention_seconds: view.keep_paused_ms.map(|milliseconds| milliseconds / 1000),
            pause_mode: if view.is_paused() { Some("filesystem") } else { None },
            cpu_count: view.limits.cores(),
            memory_mb: view.limits.memory_mb,
            disk_mb: view.limits.disk_mb,
            metadata: view.labels,
            allow_internet_access: !view.network.is_empty(),
            network: SandboxNetwork {
                allow_out: view.network.iter().map(ToString::to_string).collect(),
                deny_out: [super::network::ALL_TRAFFIC],
                allow_public_traffic: false,
            },
            lifecycle: SandboxLifecycle {
                auto_resume: view.settings.auto_resume,
                on_timeout: if view.on_deadline == OnIdle::Pause { "pause" } else { "kill" },
            },
            volume_mounts: view
                .volumes
                .into_iter()
                .map(|name| VolumeMount { path: volume_path(&name), name })
                .collect(),
        }
    }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "SandboxMetric")]
pub struct Metric {
    timestamp: String,
    pub timestamp_unix: i64,
    cpu_count: u64,
    /// Of all its cores.
    cpu_used_pct: f64,
    mem_used: u64,
    mem_total: u64,
    /// Always 0. The SDKs require it, and the page cache is the host's.
    mem_cache: u64,
    /// 0 for a disk with no hard limit, which is not measured.
    disk_used: u64,
    disk_total: u64,
}

impl Metric {
    pub fn new(sample: Sample, limits: &Limits) -> Self {
        Self {
            timestamp: as_date(sample.time_ms),
            timestamp_unix: sample.time_ms / 1000,
            cpu_count: limits.cores(),
            cpu_used_pct: (sample.cpu_percent / limits.cores() as f64).min(100.0),
            mem_used: sample.memory_bytes,
            mem_total: limits.memory_mb * MIB,
            mem_cache: 0,
            disk_used: sample.disk_bytes.unwrap_or(0),
            disk_total: limits.disk_mb * MIB,
        }
    }
}
