//! The audit log: one JSON line for each event, each holding the hash of the line before.
//!
//! A line ends in `,"hash":"…"}`, where the hash is the SHA-256 of all that precedes that comma. The gateway writes
//! the log. A disk helper, which can read a key that the gateway cannot, signs checkpoints of it.

mod chain;
mod checkpoint;
mod copy;
mod event;
mod public_key;
mod retention;
mod signer;
#[cfg(test)]
mod tests;
mod throttle;
mod verdict;
mod verify;
mod verify_checkpoints;
mod writer;

pub use chain::{ChainPosition, LogFiles, SIGNER_FOLDER, is_sha256, sha256};
pub use copy::LogCopy;
pub use event::{Event, Run};
pub use public_key::PublicKey;
pub use signer::sign_checkpoint;
pub use verdict::Verdict;
pub use verify::{Expectations, verify};
pub use writer::AuditLog;
