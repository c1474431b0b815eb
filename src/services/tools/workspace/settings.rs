//! What a caller's workspace is opened with.

use crate::config::PROJECT_VOLUME;
use crate::job::{LimitChoices, Limits, MIB, NetworkChoice};
use crate::layers::Caller;
use crate::services::sessions::{OnIdle, SessionRequest, Storage, disk_ceiling_mb, workspace_policy};
use std::collections::BTreeMap;
use wire::{VOLUMES_FOLDER, WORK_FOLDER};

const LIMITS: Limits = Limits {
    timeout_ms: 120_000,
    memory_mb: 2048,
    processes: 256,
    output_bytes: 32 * MIB,
    disk_mb: 1024,
    ..Limits::DEFAULT
};

fn is_on_disk(caller: &Caller) -> bool {
    caller.config.workspace.on_disk || caller.config.stdio.as_ref().is_some_and(|client| client.keeps_files)
}

pub fn limits(caller: &Caller) -> Limits {
    let config = &caller.config;
    let (mut defaults, mut ceilings) = (LIMITS, caller.ceilings());
    if is_on_disk(caller) {
        defaults.disk_mb = config.sessions.disk_mb;
        ceilings.disk_mb = disk_ceiling_mb(caller);
    }
    defaults.with(&config.workspace.limits).clamped(&ceilings)
}

/// Those that each run sets.
pub fn run_limits(caller: &Caller) -> LimitChoices {
    let Limits { timeout_ms, cpu_ms, output_bytes, .. } = limits(caller);
    LimitChoices {
        timeout_ms: Some(timeout_ms),
        cpu_ms,
        output_bytes: Some(output_bytes),
        ..LimitChoices::default()
    }
}

pub fn policy(caller: &Caller) -> String {
    if let Some(chosen) = &caller.config.workspace.policy {
        return chosen.get_ref().to_ascii_lowercase();
    }
    workspace_policy(caller)
}

/// Where the tools start, and what relative paths start from.
pub fn working_folder(caller: &Caller) -> String {
    if caller.config.has_project() {
        format!("{VOLUMES_FOLDER}/{PROJECT_VOLUME}")
    } else {
        WORK_FOLDER.to_owned()
    }
}

pub fn session_request(caller: &Caller) -> SessionRequest {
    let config = &caller.config;
    let limits = limits(caller);
    let idle = config.workspace.idle.min(config.sessions.max_idle.max(config.sessions.idle));
    // Over stdio the end of the process ends the conversation, however long its pauses are.
    let outlasts_idleness = is_on_disk(caller) || config.stdio.is_some();
    let mut request = SessionRequest {
        limits: Some(LimitChoices {
            memory_mb: Some(limits.memory_mb),
            cpu_percent: Some(limits.cpu_percent),
            processes: Some(limits.processes),
            disk_mb: Some(limits.disk_mb),
            stack_mb: Some(limits.stack_mb.min(limits.memory_mb)),
            ..run_limits(caller)
        }),
        policy: Some(policy(caller)),
        storage: Some(if is_on_disk(caller) { Storage::Disk } else { Storage::Memory }),
        idle_ms: Some((idle.as_millis() as u64).max(1)),
        on_idle: Some(if outlasts_idleness { OnIdle::Pause } else { OnIdle::Delete }),
        labels: Some(BTreeMap::from([("toolset".to_owned(), "workspace".to_owned())])),
        ..SessionRequest::default()
    };
    if !caller.tenant.egress.is_empty() {
        request.network = Some(NetworkChoice { allow: Some(caller.tenant.egress.clone()) });
    }
    if config.has_project() {
        request.volumes = Some(vec![PROJECT_VOLUME.to_owned()]);
    }
    request
}
