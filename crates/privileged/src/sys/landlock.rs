//! The Landlock calls that the `landlock` crate keeps private.

use super::result::checked;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

/// The newest ABI that the kernel offers.
pub fn abi() -> io::Result<u32> {
    const VERSION: u32 = 1;
    // SAFETY: with this flag the kernel reads no attributes.
    checked(unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0usize, 0usize, VERSION) })
        .map(|abi| abi as u32)
}

/// Enforces a ruleset, which another process may have built, on this thread and its future children.
pub fn restrict_self(ruleset: impl AsFd) -> io::Result<()> {
    let fd = ruleset.as_fd().as_raw_fd();
    // SAFETY: only integers are passed.
    checked(unsafe { libc::syscall(libc::SYS_landlock_restrict_self, fd, 0) }).map(drop)
}
