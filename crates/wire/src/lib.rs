//! The messages and plain types that cordon's processes share. Nothing here needs privilege, but the supervisor
//! uses all of it, so it is kept as small and as plain as the privileged crate.

#![forbid(unsafe_code)]

pub mod catalog;
pub mod channel;
pub mod command;
pub mod log;
pub mod protocol;

mod failure;
mod fd;
mod host;
mod limits;
mod outcome;
mod text;

pub use failure::{Failure, FailureKind};
pub use fd::Fd;
pub use host::{HostInfo, Layer};
pub use limits::{CellLimits, MIB};
pub use outcome::{Cause, DiskUsage, Exit, MOST_REFUSALS, Outcome, RefusedCall, Violation};
pub use text::shortened;

/// The job's uid and gid, as it sees them.
pub const JOB_ID: u32 = 1000;
pub const HOSTNAME: &str = "cordon";
pub const WORK_FOLDER: &str = "/work";
pub const VOLUMES_FOLDER: &str = "/volumes";
/// Each cell mounts its own, for the files that tell a job its size. The rest of `/sys` links to them.
pub const SIZE_FOLDER: &str = "/sys/cordon";
/// Where a job with a network finds its proxy. The port is below those that the kernel hands out.
pub const PROXY_ADDRESS: &str = "127.0.0.1:3128";

/// The monotonic clock, which every process of the daemon shares.
pub fn now() -> std::time::Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    std::time::Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The settings of every property test: the same cases on each run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
