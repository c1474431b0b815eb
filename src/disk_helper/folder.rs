//! A disk as a plain folder, where no image can be mounted. Nothing limits its size.

use anyhow::{Context, Result};
use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat, renameat};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::Mode;
use nix::unistd::{UnlinkatFlags, fchown, getegid, geteuid, unlinkat};
use privileged::sys::mount::clone_tree;
use std::ffi::{CStr, CString};
use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::chown;
use std::path::Path;

const AS_FOLDER: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_NOFOLLOW).union(OFlag::O_CLOEXEC);

pub fn create(folder: &Path, owner: Option<u32>) -> Result<()> {
    fs::create_dir(folder)?;
    Ok(chown(folder, owner, owner)?)
}

pub fn mount(folder: &Path) -> Result<OwnedFd> {
    // Under an ordinary user the gateway can write here, and a link could lead to any of that user's folders.
    let opened = open(folder, AS_FOLDER | OFlag::O_PATH, Mode::empty())?;
    let folder = format!("/proc/self/fd/{}", opened.as_raw_fd());
    Ok(clone_tree(Path::new(&folder), libc::MOUNT_ATTR_NOSUID | libc::MOUNT_ATTR_NODEV)?)
}

/// It follows no link, and needs no more stack or descriptors for a deep tree than for a flat one.
pub fn remove(folder: &Path, is_root: bool) -> Result<()> {
    if !folder.exists() {
        return Ok(());
    }
    if !is_root {
        gain_rights_over_own_files()?;
    }
    let top = open(folder, AS_FOLDER, Mode::empty())?;
    loop {
        let entries = list(&top)?;
        if entries.is_empty() {
            return Ok(fs::remove_dir(folder)?);
        }
        for (name, _) in entries {
            match unlinkat(&top, &*name, UnlinkatFlags::NoRemoveDir) {
                Err(Errno::EISDIR) => remove_one_level(&top, &name)?,
                other => other?,
            }
        }
    }
}

/// Removes the folder `name` and its files. The folders in it move up into `top`.
fn remove_one_level(top: &OwnedFd, name: &CStr) -> nix::Result<()> {
    let folder = openat(top, name, AS_FOLDER, Mode::empty())?;
    // Without CAP_FOWNER, only its owner can remove others' files from a sticky folder such as the session's /tmp.
    fchown(&folder, Some(geteuid()), None)?;
    for (inner, inode) in list(&folder)? {
        match unlinkat(&folder, &*inner, UnlinkatFlags::NoRemoveDir) {
            Err(Errno::EISDIR) => renameat(&folder, &*inner, top, &*format!("removing-{inode}"))?,
            other => other?,
        }
    }
    unlinkat(top, name, UnlinkatFlags::RemoveDir)
}

/// The name and the inode number of each entry.
fn list(folder: &OwnedFd) -> nix::Result<Vec<(CString, u64)>> {
    let mut entries = Vec::new();
    for entry in Dir::openat(folder, ".", AS_FOLDER, Mode::empty())?.iter() {
        let entry = entry?;
        if entry.file_name() != c"." && entry.file_name() != c".." {
            entries.push((entry.file_name().to_owned(), entry.ino()));
        }
    }
    Ok(entries)
}

/// In a user namespace of its own, an ordinary user can make mounts, and remove its files whatever their modes.
pub fn gain_rights_over_own_files() -> Result<()> {
    let (uid, gid) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS).context("cannot create a user namespace")?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
    Ok(fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?)
}
