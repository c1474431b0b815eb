//! The factory: a small process from which cells and templates are cloned.
//!
//! The supervisor starts one for each generation of the configuration, as a new program with no variables, so a
//! cell's PID 1 is a copy of a process that has never held a secret or a caller's data. The factory lives in the
//! realm and in the cells' root folder, where it has no capability on the host.

pub(crate) mod messages;
mod serve;
mod template;

pub use serve::main;

/// The only argument with which the supervisor runs its own binary as a factory.
pub const ARGUMENT: &str = "factory";
