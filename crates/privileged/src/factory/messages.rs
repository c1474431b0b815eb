//! What the supervisor says to a factory, and what a template says to the supervisor.

use crate::cell::plan::CellPlan;
use crate::host::cgroup::CgroupEntry;
use crate::host::{Identity, Realm};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use wire::protocol::TemplateSpec;
use wire::{Fd, HostInfo};

#[derive(Serialize, Deserialize)]
pub enum FactoryRequest {
    /// Always the first.
    SetUp {
        catalog: Fd,
        images: BTreeMap<String, Fd>,
        host: HostInfo,
        realm: Realm,
    },
    /// The new process reports to the supervisor on `channel`, and so does a failure to clone it.
    Cell {
        plan: CellPlan,
        channel: Fd,
    },
    Template {
        plan: TemplatePlan,
        channel: Fd,
    },
}

#[derive(Serialize, Deserialize)]
pub struct TemplatePlan {
    pub spec: TemplateSpec,
    pub identity: Identity,
    pub cgroup: CgroupEntry,
}

/// `factory/template.rs` sends `Born`, and `runtimes/python/cordon_fork.py` sends `Ready`. Either can send `Failed`.
#[derive(Serialize, Deserialize)]
pub enum TemplateEvent {
    Born {
        pidfd: Fd,
    },
    /// With the top-level modules that it has imported, between spaces.
    Ready(String),
    Failed(String),
}
