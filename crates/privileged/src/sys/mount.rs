//! Mounts held by descriptor.

use super::result::checked;
use rustix::fs::CWD;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, move_mount, open_tree};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::Path;

/// A detached copy of `source` and the mounts beneath it, with `MOUNT_ATTR_*` flags added to them all. What the
/// host mounts there later does not appear in it.
pub fn clone_tree(source: &Path, attributes: u64) -> io::Result<OwnedFd> {
    let flags =
        OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::AT_RECURSIVE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let tree = open_tree(CWD, source, flags)?;
    let change =
        libc::mount_attr { attr_set: attributes, attr_clr: 0, propagation: libc::MS_PRIVATE, userns_fd: 0 };
    let (fd, flags) = (tree.as_raw_fd(), libc::AT_RECURSIVE | libc::AT_EMPTY_PATH);
    // SAFETY: the size passed is that of `change`, which outlives the call.
    checked(unsafe {
        libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), flags, &change, size_of_val(&change))
    })?;
    Ok(tree)
}

pub fn attach_tree(tree: impl AsFd, target: &Path) -> io::Result<()> {
    Ok(move_mount(tree, "", CWD, target, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?)
}
