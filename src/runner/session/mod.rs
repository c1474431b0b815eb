//! A session's cell, as the gateway sees it. It has three parties to talk to:
//!
//! - The supervisor, which alone gives limits, causes and charges.
//! - The cell's PID 1, for files in the work folder and for copies of all files. It answers even in a frozen cell.
//! - The agent and the interpreters, which the session's code can tamper with.

mod agent;
mod cell;
mod commands;
mod interpreter;
mod run;

pub use agent::{AgentConnection, AgentLink};
pub use cell::{CellStart, SessionCell, needs_agent};
pub use commands::process_variables;
pub use run::RunOptions;
