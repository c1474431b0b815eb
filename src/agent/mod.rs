//! A session's agent: the main process of its cell, under the same confinement as the session's code.
//!
//! It starts interpreters and other processes, holds their pipes and terminals, works on files, and dials the cell's
//! loopback. It has no more rights than the code beside it, which can kill it and might take it over. So the gateway
//! bounds all that it reads from here, and takes no limit, cause or charge from it.

mod children;
mod connection;
mod files;
mod interpreters;
mod output;
mod ports;
mod process;
mod process_table;
mod processes;
pub mod protocol;
mod serve;
mod tar_stream;
mod watch;

pub use children::exit_of;
pub use connection::{CHUNK_BYTES, Connection};
pub use output::Output as KeptOutput;
pub use serve::main;

use nix::sys::signal::Signal;

/// Where cells see the daemon's own binary, and the argument that makes it an agent.
pub const PROGRAM: &str = "/run/cordon/runtimes/agent";
pub const ARGUMENT: &str = "agent";
/// From the cell's PID 1, SIGINT has the agent interrupt the present run, and this has it kill the run.
pub const KILL_RUN: Signal = Signal::SIGTERM;

/// How a cell starts the daemon's own binary with `argument`. `loader` is what must come before it, if anything.
pub fn argv(loader: &[String], argument: &str) -> Vec<String> {
    [loader, &[PROGRAM.to_owned(), argument.to_owned()]].concat()
}
