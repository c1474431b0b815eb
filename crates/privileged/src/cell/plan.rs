//! A cell as data, complete before any clone. The new processes only carry it out.

use crate::host::Identity;
use crate::host::cgroup::CgroupEntry;
use serde::{Deserialize, Serialize};
use wire::catalog::{Catalog, Confinement};
use wire::protocol::Features;
use wire::{Fd, HostInfo, Layer};

/// What differs between cells. None of it is a caller's text.
#[derive(Serialize, Deserialize)]
pub struct CellPlan {
    pub policy: String,
    pub disk_mb: u64,
    pub stack_mb: u64,
    pub main: MainProcess,
    pub features: Features,
    pub identity: Identity,
    pub cgroup: CgroupEntry,
    /// The channel on which a disk helper will send the session's disk, as a detached mount.
    pub disk: Option<Fd>,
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
}

impl Shared {
    pub fn confinement(&self, plan: &CellPlan) -> anyhow::Result<&Confinement> {
        self.catalog.policies.get(&plan.policy).ok_or_else(|| anyhow::anyhow!("the cell's policy is unknown"))
    }

    /// The job's seccomp filter. `None` only on a host without seccomp.
    pub fn filter(&self, plan: &CellPlan) -> anyhow::Result<Option<&[u64]>> {
        if self.host.has(Layer::Seccomp) { Ok(Some(&self.confinement(plan)?.filter)) } else { Ok(None) }
    }
}
