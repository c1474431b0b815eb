//! A cell as data, complete before any clone. The new processes only carry it out.

use crate::host::Identity;
use crate::host::cgroup::CgroupEntry;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use wire::catalog::{Catalog, Confinement, Root};
use wire::protocol::Features;
use wire::{Fd, HostInfo, Layer};

/// What differs between cells. None of it is a caller's text.
#[derive(Serialize, Deserialize)]
pub struct CellPlan {
    pub root: String,
    pub policy: String,
    pub memory_mb: u64,
    pub disk_mb: u64,
    pub stack_mb: u64,
    pub main: MainProcess,
    pub features: Features,
    pub renames_user: bool,
    pub identity: Identity,
    pub cgroup: CgroupEntry,
    /// The channel on which a disk helper will send the cell's [`Attachments`].
    pub disk_helper: Option<Fd>,
}

/// Detached mounts, whose files belong to the cell's user.
#[derive(Default, Serialize, Deserialize)]
pub struct Attachments {
    pub disk: Option<Fd>,
    /// An OCI image's files, read-only. The cell's root folder is an overlay of these, with the changes on `disk`.
    pub lower_layer: Option<Fd>,
    /// By name.
    pub volumes: BTreeMap<String, Fd>,
}

/// Where the job's main process comes from.
#[derive(Serialize, Deserialize)]
pub enum MainProcess {
    /// The launcher, which executes the job's command.
    Launcher,
    /// The launcher, which executes this runtime's warm command at once.
    Runtime(String),
    /// A fork of the template at the other end of this channel.
    Fork(Fd),
}

/// What is the same for every cell of one factory.
pub struct Shared {
    pub host: HostInfo,
    pub catalog: Catalog,
    /// Mount namespaces, by the root's name. The descriptors are closed in every clone.
    pub images: BTreeMap<String, Fd>,
}

impl Shared {
    pub fn root(&self, name: &str) -> anyhow::Result<&Root> {
        self.catalog.roots.get(name).ok_or_else(|| anyhow::anyhow!("the environment has gone"))
    }

    pub fn confinement(&self, plan: &CellPlan) -> anyhow::Result<&Confinement> {
        self.catalog.policies.get(&plan.policy).ok_or_else(|| anyhow::anyhow!("the cell's policy is unknown"))
    }

    /// The job's seccomp filter. `None` only on a host without seccomp.
    pub fn filter(&self, plan: &CellPlan) -> anyhow::Result<Option<&[u64]>> {
        if self.host.has(Layer::Seccomp) { Ok(Some(&self.confinement(plan)?.filter)) } else { Ok(None) }
    }
}
