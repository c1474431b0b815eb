//! Policies: which system calls and paths a job may use, and why.

mod arguments;
pub mod bpf;
mod condition_file;
pub mod constants;
pub mod cubes;
pub mod describe;
pub mod diff;
mod faults;
mod file;
pub mod filter;
#[cfg(test)]
mod interpreter;
pub mod lint;
pub mod oci;
mod paths;
mod resolved;
mod rule;
mod set;
mod signatures;
pub mod syscalls;
#[cfg(test)]
mod tests;
mod usable;
pub mod write;

pub use faults::Faults;
pub use file::{is_json, schema};
pub use paths::{Paths, RUNTIME_PATHS, Right};
pub use resolved::{EXEMPT_CALLS, LAUNCH_CALLS, Policy};
pub use rule::{Action, Args, Clause, Condition, Rule, RuleSource, Test, number};
pub use set::{PolicySet, internal};
