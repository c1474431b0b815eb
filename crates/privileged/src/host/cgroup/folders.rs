//! Where cgroups are in the file system.

use serde::{Deserialize, Serialize};
use std::fs;
use std::path::{Path, PathBuf};

/// One cgroup's folder for each controller that it has. On v2 they are all the same.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Folders {
    pub v2: bool,
    pub memory: Option<PathBuf>,
    pub cpu: Option<PathBuf>,
    /// Where CPU time is counted: `cpuacct` on v1.
    pub usage: Option<PathBuf>,
    pub pids: Option<PathBuf>,
}

impl Folders {
    pub fn child(&self, name: &str) -> Self {
        let join = |folder: &Option<PathBuf>| folder.as_ref().map(|folder| folder.join(name));
        let Self { v2, memory, cpu, usage, pids } = self;
        Self { v2: *v2, memory: join(memory), cpu: join(cpu), usage: join(usage), pids: join(pids) }
    }

    /// One for each hierarchy.
    pub fn distinct(&self) -> Vec<&Path> {
        let all = [&self.memory, &self.cpu, &self.usage, &self.pids];
        let mut folders: Vec<_> = all.into_iter().filter_map(Option::as_deref).collect();
        folders.sort();
        folders.dedup();
        folders
    }
}

/// The daemon's own group, `cordon-PID`, beneath which cells and templates get theirs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Branch {
    pub folders: Folders,
    /// Whether the memory controller can limit swap.
    pub limits_swap: bool,
    /// Whether it counts TCP buffers apart from other memory, as v1 does.
    pub limits_tcp: bool,
}

impl Branch {
    pub fn remove(&self) {
        self.folders.distinct().into_iter().for_each(remove_with_children);
    }
}

/// The kernel refuses to remove a group that holds a process; the next start then tries again.
pub fn remove_with_children(branch: &Path) {
    // `rmdir` does nothing to the group's own files.
    for entry in fs::read_dir(branch).into_iter().flatten().flatten() {
        let _ = fs::remove_dir(entry.path());
    }
    let _ = fs::remove_dir(branch);
}
