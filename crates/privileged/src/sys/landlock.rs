//! The Landlock call that the `landlock` crate keeps private.

use super::result::checked;
use std::io;

/// The newest ABI that the kernel offers.
pub fn abi() -> io::Result<u32> {
    const VERSION: u32 = 1;
    // SAFETY: with this flag the kernel reads no attributes.
    checked(unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0usize, 0usize, VERSION) })
        .map(|abi| abi as u32)
}
