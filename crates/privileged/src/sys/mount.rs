//! Mounts held by descriptor.

use super::result::{checked, new_fd};
use nix::NixPath;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

const OPEN_TREE_CLONE: u32 = 1;
const MOVE_MOUNT_F_EMPTY_PATH: u32 = 4;
const RECURSIVE: u32 = libc::AT_RECURSIVE as u32;

/// A detached copy of `source` and the mounts beneath it, with `MOUNT_ATTR_*` flags added to them all.
pub fn clone_tree(source: &Path, attributes: u64) -> io::Result<OwnedFd> {
    let flags = OPEN_TREE_CLONE | RECURSIVE | libc::O_CLOEXEC as u32;
    let tree = source.with_nix_path(|source| {
        // SAFETY: `source` is NUL-terminated and outlives the call; the result is a new descriptor.
        unsafe { new_fd(libc::syscall(libc::SYS_open_tree, libc::AT_FDCWD, source.as_ptr(), flags)) }
    })??;
    let change = libc::mount_attr { attr_set: attributes, attr_clr: 0, propagation: 0, userns_fd: 0 };
    let (fd, flags) = (tree.as_raw_fd(), RECURSIVE | libc::AT_EMPTY_PATH as u32);
    // SAFETY: the size passed is that of `change`, which outlives the call.
    checked(unsafe {
        libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), flags, &change, size_of_val(&change))
    })?;
    Ok(tree)
}

pub fn attach_tree(tree: &OwnedFd, target: &Path) -> io::Result<()> {
    let (fd, flags) = (tree.as_raw_fd(), MOVE_MOUNT_F_EMPTY_PATH);
    target.with_nix_path(|target| {
        // SAFETY: both paths are NUL-terminated and outlive the call.
        checked(unsafe {
            libc::syscall(libc::SYS_move_mount, fd, c"".as_ptr(), libc::AT_FDCWD, target.as_ptr(), flags)
        })
    })??;
    Ok(())
}
