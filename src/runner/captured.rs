//! What a job wrote to its streams.

use super::control::Stream;

#[derive(Default)]
pub struct Captured {
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
    /// The stream that passed its limit, if one did.
    pub overflowed: Option<Stream>,
    /// The middle of a stream was dropped, and a line in its place says so.
    pub has_gap: bool,
}
