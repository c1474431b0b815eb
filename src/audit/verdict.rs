//! What verifying a log has found.

use super::checkpoint::Checkpoint;
use serde::Serialize;

/// The log is intact if there are no `faults`.
#[derive(Debug, Default, Serialize)]
pub struct Verdict {
    pub first: u64,
    pub last: u64,
    pub last_hash: String,
    /// The latest checkpoint that the log agrees with.
    pub signed: Option<Checkpoint>,
    pub faults: Vec<String>,
    pub notes: Vec<String>,
}
