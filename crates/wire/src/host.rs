//! What the host can give cells.

use serde::{Deserialize, Serialize};

/// A layer of the sandbox that a host may lack. The user, mount and pid namespaces are the cell itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Layer {
    Landlock,
    Seccomp,
    Memory,
    Cpu,
    Pids,
    Net,
    Ipc,
    Uts,
    /// The cgroup namespace.
    Cgroupns,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HostInfo {
    pub missing: Vec<Layer>,
    pub landlock_abi: Option<u32>,
    pub cores: u64,
    /// How many cells can exist at once.
    pub most_cells: u64,
}

impl HostInfo {
    pub fn has(&self, layer: Layer) -> bool {
        !self.missing.contains(&layer)
    }
}
