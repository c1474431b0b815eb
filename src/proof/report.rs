//! What `cordon policy test` found.

use serde::Serialize;

#[derive(Default, Serialize)]
pub struct Proof {
    pub calls_replayed: usize,
    pub paths_tried: usize,
    pub disagreements: Vec<Disagreement>,
    /// Checks that this kernel cannot make.
    pub skipped: Vec<String>,
}

/// A system call or path on which the policy file and the kernel give different verdicts.
#[derive(Serialize)]
pub struct Disagreement {
    pub subject: String,
    pub file: String,
    pub kernel: String,
}
