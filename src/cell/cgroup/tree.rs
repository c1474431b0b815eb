//! The daemon's branch of the cgroup hierarchy: `cordon-PID`, beneath the group that it was started in.

use super::{Cgroup, Folders, locate};
use crate::config::Layer;
use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::{AccessFlags, Pid, access};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

const PREFIX: &str = "cordon-";
/// On v2, a group that holds processes cannot hand controllers down, so the daemon's own move here.
const LEAF: &str = "cordon.daemon";

pub struct Tree {
    folders: Folders,
    swap_is_counted: bool,
    /// Tell a later daemon that this branch is in use.
    _locks: Vec<File>,
}

impl Tree {
    /// Takes the controllers that can be had, and says why not for each of the others.
    pub fn claim() -> (Self, Vec<(Layer, anyhow::Error)>) {
        let own = own_folders();
        let mut folders = own.child(&format!("{PREFIX}{}", std::process::id()));
        let mut made: Vec<(PathBuf, File)> = Vec::new();
        let mut missing = Vec::new();
        for (layer, controller, slot) in [
            (Layer::Memory, "memory", &mut folders.memory),
            (Layer::Cpu, "cpu", &mut folders.cpu),
            (Layer::Pids, "pids", &mut folders.pids),
            (Layer::Cpu, "cpuacct", &mut folders.usage),
        ] {
            let branch = slot.as_deref().with_context(|| format!("no {controller} controller is mounted"));
            let claimed = branch.and_then(|branch| {
                if !made.iter().any(|(folder, _)| folder == branch) {
                    made.push((branch.to_owned(), create(branch)?));
                }
                prepare(branch, controller, own.v2)
            });
            if let Err(error) = claimed {
                *slot = None;
                missing.push((layer, error));
            }
        }
        let swap_file = if folders.v2 { "memory.swap.max" } else { "memory.memsw.limit_in_bytes" };
        let swap_is_counted = folders.memory.as_ref().is_some_and(|folder| folder.join(swap_file).exists());
        let (used, unused): (Vec<_>, Vec<_>) =
            made.into_iter().partition(|(folder, _)| folders.distinct().contains(&folder.as_path()));
        unused.iter().for_each(|(folder, _)| remove(folder));
        (Self { folders, swap_is_counted, _locks: used.into_iter().map(|(_, lock)| lock).collect() }, missing)
    }

    /// On v2, moves this process into a leaf while it is still alone, so that a child can [`Self::claim`].
    /// Returns whether that is done or not needed; if not, `claim` will give the cause.
    pub fn make_room() -> bool {
        let own = own_folders();
        let Some(folder) = own.usage.filter(|_| own.v2) else { return true };
        let enabled = ["memory", "cpu", "pids"].map(|controller| hand_down(&folder, controller).is_ok());
        enabled == [true; 3] && access(&folder, AccessFlags::W_OK).is_ok()
    }

    /// `v1` or `v2`, if any limit can be applied.
    pub fn version(&self) -> Option<&'static str> {
        let Folders { v2, memory, cpu, pids, .. } = &self.folders;
        (memory.is_some() || cpu.is_some() || pids.is_some()).then_some(if *v2 { "v2" } else { "v1" })
    }

    /// The tightest limit of the groups above.
    pub fn memory_limit_bytes(&self) -> u64 {
        let file = if self.folders.v2 { "memory.max" } else { "memory.limit_in_bytes" };
        let groups = self.folders.memory.iter().flat_map(|folder| folder.ancestors());
        groups.filter_map(|group| super::usage::read(group, file, "").ok()).min().unwrap_or(u64::MAX)
    }

    pub fn is_v2(&self) -> bool {
        self.folders.v2
    }

    pub fn create(&self, name: &str) -> Result<Cgroup> {
        let folders = self.folders.child(name);
        let cgroup = Cgroup { folders, swap_is_counted: self.swap_is_counted, applied: None };
        for folder in cgroup.folders.distinct() {
            fs::create_dir(folder).with_context(|| format!("cannot create {}", folder.display()))?;
        }
        Ok(cgroup)
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        self.folders.distinct().into_iter().for_each(remove);
    }
}

/// The group that this process was started in.
pub fn own_folders() -> Folders {
    let read = |file| fs::read_to_string(file).unwrap_or_default();
    let mut own = locate::own_folders(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo"));
    if let Some(unified) = own.usage.as_mut().filter(|_| own.v2) {
        if unified.ends_with(LEAF) {
            unified.pop();
        }
        [own.memory, own.cpu, own.pids] = std::array::from_fn(|_| Some(unified.clone()));
    }
    own
}

fn create(branch: &Path) -> Result<File> {
    let own = branch.parent().context("the cgroup has no parent")?;
    clear_leftovers(own);
    fs::create_dir(branch).with_context(|| format!("cannot create a cgroup in {}", own.display()))?;
    let lock = File::open(branch)?;
    lock.try_lock()?;
    Ok(lock)
}

fn prepare(branch: &Path, controller: &str, v2: bool) -> Result<()> {
    let write = |file: &str, text: &str| {
        fs::write(branch.join(file), text)
            .with_context(|| format!("cannot write {file} in {}", branch.display()))
    };
    match (controller, v2) {
        ("cpuacct", true) => Ok(()),
        (_, true) => {
            hand_down(branch.parent().context("the cgroup has no parent")?, controller)?;
            write("cgroup.subtree_control", &format!("+{controller}"))
        }
        // Cells inherit both: a job over its limit is killed, not paused or swapped.
        ("memory", false) => {
            // While one group counts TCP buffers, the kernel need not patch itself for each cell that does.
            let _ = write(super::V1_TCP_LIMIT, "-1");
            write("memory.oom_control", "0").and_then(|()| write("memory.swappiness", "0"))
        }
        (_, false) => {
            let file = match controller {
                "cpu" => "cpu.cfs_quota_us",
                "pids" => "pids.max",
                _ => "cpuacct.usage",
            };
            fs::metadata(branch.join(file))
                .map(drop)
                .with_context(|| format!("{} has no {file}", branch.display()))
        }
    }
}

/// Enables a v2 controller for the children of this process's own group.
fn hand_down(own: &Path, controller: &str) -> Result<()> {
    let lists = |file| -> Result<bool> {
        Ok(fs::read_to_string(own.join(file))?.split_whitespace().any(|name| name == controller))
    };
    if lists("cgroup.subtree_control")? {
        return Ok(());
    } else if !lists("cgroup.controllers")? {
        return Err(anyhow!("{} has no {controller} controller", own.display()));
    }
    let me = std::process::id().to_string();
    if fs::read_to_string(own.join("cgroup.procs"))?.lines().any(|pid| pid != me) {
        return Err(anyhow!("cordon shares the cgroup {} with other processes", own.display()));
    }
    fs::create_dir_all(own.join(LEAF))
        .and_then(|()| fs::write(own.join(LEAF).join("cgroup.procs"), me))
        .and_then(|()| fs::write(own.join("cgroup.subtree_control"), format!("+{controller}")))
        .with_context(|| format!("cannot enable the {controller} controller in {}", own.display()))
}

/// Removes the branches of daemons that crashed. Their cells died with them.
fn clear_leftovers(own: &Path) {
    for entry in fs::read_dir(own).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let Some(pid) = name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.parse::<u32>().ok()) else {
            continue;
        };
        // The pid covers a daemon that has yet to take its lock; the lock, one in another pid namespace.
        let gone = pid == std::process::id() || kill(Pid::from_raw(pid as i32), None) == Err(Errno::ESRCH);
        if gone && File::open(entry.path()).is_ok_and(|folder| folder.try_lock().is_ok()) {
            remove(&entry.path());
        }
    }
}

/// The kernel refuses to remove a group that holds a process; the next start then tries again.
fn remove(branch: &Path) {
    for entry in fs::read_dir(branch).into_iter().flatten().flatten() {
        if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            let _ = fs::remove_dir(entry.path());
        }
    }
    let _ = fs::remove_dir(branch);
}
