//! The daemon's branch of the cgroup hierarchy: `cordon-PID`, beneath the group that it was started in.

use super::locate;
use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::sys::signal::kill;
use nix::unistd::{AccessFlags, Pid, access};
use privileged::host::Realm;
use privileged::host::cgroup::{Branch, Folders, V1_TCP_LIMIT, remove_with_children};
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use wire::{Fd, Layer, MIB};

const PREFIX: &str = "cordon-";
/// On v2, a group that holds processes cannot hand controllers down, so the daemon's own move here.
const LEAF: &str = "cordon.daemon";

/// Makes the branch for the process `owner`, with the controllers that can be had. Also gives the locks that tell a
/// later daemon that the branch is in use, and the cause for each controller that is missing.
pub fn claim(owner: Pid) -> (Branch, Vec<Fd>, Vec<(Layer, anyhow::Error)>) {
    let own = own_cgroup();
    let mut folders = own.child(&format!("{PREFIX}{owner}"));
    let mut made: Vec<(PathBuf, File)> = Vec::new();
    let mut missing = Vec::new();
    for (layer, controller, folder) in [
        (Layer::Memory, "memory", &mut folders.memory),
        (Layer::Cpu, "cpu", &mut folders.cpu),
        (Layer::Pids, "pids", &mut folders.pids),
        (Layer::Cpu, "cpuacct", &mut folders.usage),
    ] {
        let branch = folder.as_deref().with_context(|| format!("no {controller} controller is mounted"));
        let claimed = branch.and_then(|branch| {
            if !made.iter().any(|(folder, _)| folder == branch) {
                made.push((branch.to_owned(), create(branch, owner)?));
            }
            prepare(branch, controller, own.v2)
        });
        if let Err(error) = claimed {
            *folder = None;
            missing.push((layer, error));
        }
    }
    let swap_file = if folders.v2 { "memory.swap.max" } else { "memory.memsw.limit_in_bytes" };
    let has = |file| folders.memory.as_ref().is_some_and(|folder| folder.join(file).exists());
    let (limits_swap, limits_tcp) = (has(swap_file), has(V1_TCP_LIMIT));
    let mut locks = Vec::new();
    for (folder, lock) in made {
        if folders.distinct().contains(&folder.as_path()) {
            locks.push(Fd::new(lock));
        } else {
            remove_with_children(&folder);
        }
    }
    (Branch { folders, limits_swap, limits_tcp }, locks, missing)
}

/// On v2, a template clones its forks straight into their cells' cgroups. The kernel allows that only to a process
/// that can also write to `cgroup.procs` of the group above both. Templates have the gid of the realm's owner.
pub fn admit_templates(branch: &Branch, realm: &Realm) -> Result<()> {
    // An ordinary user's templates have that user's own ids.
    if !branch.folders.v2 || realm.cell_ids.is_empty() {
        return Ok(());
    }
    for folder in branch.folders.distinct() {
        let file = folder.join("cgroup.procs");
        chown(&file, None, Some(realm.owner.gid))
            .and_then(|()| fs::set_permissions(&file, Permissions::from_mode(0o664)))
            .with_context(|| format!("cannot delegate {}", file.display()))?;
    }
    Ok(())
}

/// What the host has, or the tightest limit of the groups above the branch if that is less.
pub fn memory_mb(branch: &Branch) -> u64 {
    let installed = nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |host| host.ram_total());
    let file = if branch.folders.v2 { "memory.max" } else { "memory.limit_in_bytes" };
    let groups = branch.folders.memory.iter().flat_map(|folder| folder.ancestors());
    let limits = groups.filter_map(|group| fs::read_to_string(group.join(file)).ok()?.trim().parse().ok());
    limits.fold(installed, u64::min) / MIB
}

/// On v2, moves this process into a leaf while it is still alone, so that controllers can
/// be handed down. Returns whether that is done or not needed; if not, [`claim`] will give the cause.
pub fn make_room_for_cgroups() -> bool {
    let Folders { v2: true, usage: Some(folder), .. } = own_cgroup() else { return true };
    let enabled = ["memory", "cpu", "pids"].map(|controller| hand_down(&folder, controller).is_ok());
    enabled == [true; 3] && access(&folder, AccessFlags::W_OK).is_ok()
}

/// The group that this process was started in.
pub fn own_cgroup() -> Folders {
    let read = |file| fs::read_to_string(file).unwrap_or_default();
    let mut own = locate::own_folders(&read("/proc/self/cgroup"), &read("/proc/self/mountinfo"));
    if own.v2
        && let Some(unified) = &mut own.usage
    {
        if unified.ends_with(LEAF) {
            unified.pop();
        }
        [own.memory, own.cpu, own.pids] = std::array::from_fn(|_| Some(unified.clone()));
    }
    own
}

fn create(branch: &Path, owner: Pid) -> Result<File> {
    let own = branch.parent().context("the cgroup has no parent")?;
    clear_leftovers(own, owner);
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
            let _ = write(V1_TCP_LIMIT, "-1");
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
fn clear_leftovers(own: &Path, owner: Pid) {
    for entry in fs::read_dir(own).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let Some(pid) = name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.parse::<u32>().ok()) else {
            continue;
        };
        // The pid covers a daemon that has yet to take its lock; the lock, one in another pid namespace.
        let gone = pid == owner.as_raw() as u32 || kill(Pid::from_raw(pid as i32), None) == Err(Errno::ESRCH);
        if gone && File::open(entry.path()).is_ok_and(|folder| folder.try_lock().is_ok()) {
            remove_with_children(&entry.path());
        }
    }
}
