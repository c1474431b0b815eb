//! Gives an owner to the descriptor that a raw system call returns.

use crate::sys::result::checked;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

/// # Safety
/// `returned` is the result of a call that makes a new descriptor, which nothing else owns.
pub unsafe fn new_fd(returned: i64) -> io::Result<OwnedFd> {
    let fd = checked(returned)? as RawFd;
    // SAFETY: the caller states that the kernel just made `fd`.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}
