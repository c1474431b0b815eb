//! The native half of a Python template, which loads it with `ctypes`. It is no part of the daemon's own processes,
//! and never runs as root.
//!
//! The template waits and forks in here, and each fork confines itself in here. Python code would write to its
//! objects' reference counts, and each page written is copied again for every job.

#![no_std]
#![deny(clippy::undocumented_unsafe_blocks)]

// Each module imports only from those listed after it.
mod serve;

mod print;

mod exit;

mod double_fork;

mod request;

#[path = "../src/sys/job.rs"]
mod job;

unsafe extern "C" {
    safe fn _exit(code: core::ffi::c_int) -> !;
}

/// The exit code of a template or fork that cannot go on.
const FAILED: core::ffi::c_int = 125;

#[panic_handler]
fn on_panic(_: &core::panic::PanicInfo) -> ! {
    _exit(FAILED)
}
