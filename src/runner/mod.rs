//! The unprivileged half of running a job: it packs the job, finds it a cell, moves the streams, and words the
//! result. It also decides which cells and templates wait for jobs.

mod caches;
mod captured;
mod check;
mod client;
mod compilation;
mod compile;
mod compiled_programs;
mod compiler_cell;
mod control;
mod entry;
mod execute;
mod launch;
mod outputs;
mod pack;
mod pattern;
mod pool;
mod probe;
mod proxied;
mod returned;
mod service;
mod session;
mod session_imports;
mod source;
mod stack_overflow;
mod streams;
mod template_trial;
mod verdict;
mod warm;

pub use client::{Lifecycle, Reload};
pub use compilation::Compilation;
pub use control::{Control, EgressProxy, Stream, Watcher};
pub use launch::TEMPLATE_WAIT;
pub use service::Runner;
pub use session::{
    AgentConnection, AgentLink, CellStart, RunOptions, SessionCell, needs_agent, process_variables,
};
pub use source::clean_source;
pub use verdict::{signal_name, signal_number};
