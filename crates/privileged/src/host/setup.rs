//! All that the supervisor holds of its host.

use super::cgroup::Branch;
use super::realm::{FreeIds, Lease, Realm};
use anyhow::{Context, Result};
use nix::sched::CloneFlags;
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use wire::{Fd, HostInfo, Layer};

pub const OPTIONAL_NAMESPACES: [(Layer, CloneFlags); 4] = [
    (Layer::Net, CloneFlags::CLONE_NEWNET),
    (Layer::Ipc, CloneFlags::CLONE_NEWIPC),
    (Layer::Uts, CloneFlags::CLONE_NEWUTS),
    (Layer::Cgroupns, CloneFlags::CLONE_NEWCGROUP),
];

#[derive(Clone, Serialize, Deserialize)]
pub struct HostSetup {
    pub info: HostInfo,
    pub realm: Realm,
    pub cgroups: Branch,
    /// While they are open, other daemons keep out of the realm's ids and the cgroup branch.
    pub locks: Vec<Fd>,
}

/// The cgroup branch is removed when this is dropped.
pub struct Host {
    pub setup: HostSetup,
    free_ids: FreeIds,
}

impl Host {
    pub fn new(setup: HostSetup) -> Self {
        Self { free_ids: RefCell::new(setup.realm.cell_ids.clone().collect()).into(), setup }
    }

    pub fn lease(&self) -> Result<Lease> {
        Lease::take(&self.setup.realm, &self.free_ids).context("all cell ids are in use")
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.setup.cgroups.remove();
    }
}

/// Those of `wanted` that cells get on this host.
pub fn namespace_flags(host: &HostInfo, wanted: CloneFlags) -> CloneFlags {
    OPTIONAL_NAMESPACES.iter().filter(|(layer, _)| host.has(*layer)).map(|(_, flag)| *flag & wanted).collect()
}
