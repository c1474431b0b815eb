//! Loop devices, and mounts that are attached nowhere, for sessions' disks.

use super::new_fd::new_fd;
use crate::sys::result::checked;
use std::ffi::{CStr, c_char};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::ptr::null;

const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
const LO_FLAGS_AUTOCLEAR: u32 = 4;
const LO_FLAGS_DIRECT_IO: u32 = 16;
const FSOPEN_CLOEXEC: u32 = 1;
const FSMOUNT_CLOEXEC: u32 = 1;
const FSCONFIG_SET_FLAG: u32 = 0;
const FSCONFIG_SET_STRING: u32 = 1;
const FSCONFIG_CMD_CREATE: u32 = 6;

/// The kernel's `struct loop_config`, with the fields of its `loop_info64` that stay zero left unnamed.
#[repr(C)]
struct LoopConfig {
    file: u32,
    block_size: u32,
    _info_before_flags: [u32; 13],
    flags: u32,
    _rest: [u64; 30],
}

/// The number of a loop device that is free now. `control` is `/dev/loop-control`.
pub fn free_loop_device(control: &File) -> io::Result<u32> {
    // SAFETY: this request takes no argument.
    checked(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) }).map(|number| number as u32)
}

/// The device lets go of the image by itself, once nothing has the device open or mounted. It bypasses the image's
/// page cache where the host's file system allows, so that no block is cached twice.
pub fn attach_loop_device(device: &File, image: &File) -> io::Result<()> {
    let config = LoopConfig {
        file: image.as_raw_fd() as u32,
        block_size: 0,
        _info_before_flags: [0; _],
        flags: LO_FLAGS_AUTOCLEAR | LO_FLAGS_DIRECT_IO,
        _rest: [0; _],
    };
    // SAFETY: this request reads one `loop_config`, which outlives the call.
    checked(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &config) }).map(drop)
}

/// Mounts a file system, `nosuid` and `nodev`. It is unmounted when the descriptor and all attachments are gone.
pub fn mount_detached(kind: &CStr, options: &[(&CStr, Option<&CStr>)]) -> io::Result<OwnedFd> {
    // SAFETY: the name is NUL-terminated, and the result is a new descriptor.
    let context = unsafe { new_fd(libc::syscall(libc::SYS_fsopen, kind.as_ptr(), FSOPEN_CLOEXEC)) }?;
    let configure = |command: u32, key: *const c_char, value: *const c_char| {
        // SAFETY: each string is NUL-terminated or null, as the command requires.
        checked(unsafe { libc::syscall(libc::SYS_fsconfig, context.as_raw_fd(), command, key, value, 0) })
    };
    for (key, value) in options {
        match value {
            Some(value) => configure(FSCONFIG_SET_STRING, key.as_ptr(), value.as_ptr())?,
            None => configure(FSCONFIG_SET_FLAG, key.as_ptr(), null())?,
        };
    }
    configure(FSCONFIG_CMD_CREATE, null(), null())?;
    let attributes = libc::MOUNT_ATTR_NOSUID | libc::MOUNT_ATTR_NODEV;
    // SAFETY: only integers are passed, and the result is a new descriptor.
    unsafe { new_fd(libc::syscall(libc::SYS_fsmount, context.as_raw_fd(), FSMOUNT_CLOEXEC, attributes)) }
}

/// Has a detached tree of mounts show each file's owner as the id outside `user_namespace` that it is mapped to.
pub fn map_ids(mount: &OwnedFd, user_namespace: impl AsFd) -> io::Result<()> {
    let userns_fd = user_namespace.as_fd().as_raw_fd() as u64;
    let change =
        libc::mount_attr { attr_set: libc::MOUNT_ATTR_IDMAP, attr_clr: 0, propagation: 0, userns_fd };
    let (fd, flags) = (mount.as_raw_fd(), libc::AT_RECURSIVE | libc::AT_EMPTY_PATH);
    // SAFETY: the size passed is that of `change`, which outlives the call.
    checked(unsafe {
        libc::syscall(libc::SYS_mount_setattr, fd, c"".as_ptr(), flags, &change, size_of_val(&change))
    })
    .map(drop)
}

/// Makes `target` a copy of `source` at one instant, sharing its blocks. Only some file systems can.
pub fn reflink(source: &File, target: &File) -> io::Result<()> {
    // SAFETY: this request takes a descriptor's number.
    checked(unsafe { libc::ioctl(target.as_raw_fd(), libc::FICLONE, source.as_raw_fd()) }).map(drop)
}
