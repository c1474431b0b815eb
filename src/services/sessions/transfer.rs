//! Bytes on their way into or out of a session.

use crate::job::Problem;
use futures_util::stream::{self, BoxStream, StreamExt};
use hyper::body::Bytes;

pub type Chunks = BoxStream<'static, Result<Bytes, Problem>>;

/// Bytes for the session, which may still be arriving.
pub struct Upload {
    /// The size that the client stated, or 0.
    pub announced_bytes: u64,
    pub chunks: Chunks,
}

impl From<Vec<u8>> for Upload {
    fn from(content: Vec<u8>) -> Self {
        Self { announced_bytes: content.len() as u64, chunks: stream::iter([Ok(content.into())]).boxed() }
    }
}

pub struct Download {
    /// `None` if it is not known ahead, as for a file in `/proc`.
    pub size: Option<u64>,
    pub chunks: Chunks,
}

pub(super) fn does_not_fit(limit: &str, mb: u64) -> Problem {
    Problem::too_large("body", format_args!("does not fit the session's limits.{limit} of {mb} MiB"))
}
