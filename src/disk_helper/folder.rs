//! A disk as a plain folder, where no image can be mounted. Nothing limits its size.

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};
use privileged::sys::mount::clone_tree;
use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::fs::chown;
use std::path::Path;

pub fn create(folder: &Path, owner: Option<u32>) -> Result<()> {
    fs::create_dir(folder)?;
    Ok(chown(folder, owner, owner)?)
}

pub fn mount(folder: &Path, is_root: bool) -> Result<OwnedFd> {
    if !is_root {
        gain_rights_over_own_files()?;
    }
    Ok(clone_tree(folder, libc::MOUNT_ATTR_NOSUID | libc::MOUNT_ATTR_NODEV)?)
}

/// The standard library follows no link as it goes.
pub fn remove(folder: &Path, is_root: bool) -> Result<()> {
    if !folder.exists() {
        return Ok(());
    }
    if !is_root {
        gain_rights_over_own_files()?;
    }
    Ok(fs::remove_dir_all(folder)?)
}

/// In a user namespace of its own, an ordinary user can make mounts, and remove its files whatever their modes.
fn gain_rights_over_own_files() -> Result<()> {
    let (uid, gid) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS).context("cannot create a user namespace")?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
    Ok(fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?)
}
