//! Everything in cordon that keeps root's privileges, and the only `unsafe` code.
//!
//! ```text
//! supervisor            one thread that never waits: cgroups, deadlines, refused system calls
//!  └ factory            freshly executed, holds no secret: one clone makes a cell or a template
//!     └ PID 1           builds the cell and gives up its rights; what it does after that is not in this crate
//!        └ launcher     joins the cgroup, confines itself, and becomes the job
//! ```
//!
//! It parses none of the operator's files, which the loader compiles into a [`wire::catalog::Catalog`], and reads
//! no byte that a caller sent.

// Each module imports only from those listed after it.
pub mod supervisor;

pub mod factory;

pub mod cell;

pub mod host;

pub mod confine;

mod failure;

mod log;

#[allow(unsafe_code)]
pub mod sys;

/// The shared library with which a Python template forks into cells. `build.rs` compiles it.
pub const FORK_LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libcordon_fork.so"));

/// The settings of every property test: the same cases on each run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
