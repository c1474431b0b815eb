//! The audit log: one JSON line for each event, each holding the hash of the line before.
//!
//! A line ends in `,"hash":"…"}`, where the hash is the SHA-256 of all that precedes that comma.

mod chain;
mod event;
#[cfg(test)]
mod tests;
mod throttle;
mod verify;
mod writer;

pub use chain::{files, sha256};
pub use event::{Event, Run};
pub use verify::verify;
pub use writer::AuditLog;
