//! Turns what a raw system call returns into a `Result`.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};

pub fn checked(returned: impl Into<i64>) -> io::Result<i64> {
    match returned.into() {
        value if value < 0 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// # Safety
/// `returned` is the result of a call that makes a new descriptor, which nothing else owns.
pub unsafe fn new_fd(returned: i64) -> io::Result<OwnedFd> {
    let fd = checked(returned)? as RawFd;
    // SAFETY: the caller states that the kernel just made `fd`.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}
