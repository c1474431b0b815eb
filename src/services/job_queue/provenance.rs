//! Keeps in a queued job's payload which request queued it, for the audit line, log lines and spans of whichever
//! daemon runs it.
//!
//! An older daemon on the same store refuses a request with any member or text that it does not know, and would fail
//! the job. White space after the request is all that it ignores. So this JSON is written there, a bit to a
//! character, highest bit first. Unlike a record of its own, it is stored and removed in one step with the job.

use crate::layers::{Caller, Origin};
use crate::trace::{self, RequestContext};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

const ZERO: u8 = b' ';
const ONE: u8 = b'\t';

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Provenance {
    pub origin: Origin,
    pub request: Option<Arc<RequestContext>>,
}

impl Provenance {
    /// Call it in the task that serves the request.
    pub fn of(caller: &Caller) -> Self {
        Self { origin: caller.origin.clone(), request: trace::current() }
    }

    pub(super) fn append_to(&self, request: &mut Vec<u8>) -> serde_json::Result<()> {
        for byte in serde_json::to_vec(self)? {
            request.extend((0..8).rev().map(|bit| if (byte >> bit) & 1 == 1 { ONE } else { ZERO }));
        }
        Ok(())
    }

    /// It is empty for a job that an older daemon queued.
    pub(super) fn after(request: &[u8]) -> Self {
        let bits = &request[request.trim_ascii_end().len()..];
        let byte_of = |bits: &[u8]| bits.iter().fold(0u8, |byte, bit| (byte << 1) | u8::from(*bit == ONE));
        serde_json::from_slice(&bits.chunks(8).map(byte_of).collect::<Vec<_>>()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_comes_back_and_leaves_the_request_as_it_was() {
        let mut request = b"{}".to_vec();
        assert_eq!(Provenance::after(&request).origin.key, None);
        let origin = Origin { key: Some("clé".to_owned()), peer: None };
        Provenance { origin, request: None }.append_to(&mut request).unwrap();
        assert_eq!(Provenance::after(&request).origin.key.as_deref(), Some("clé"));
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&request).unwrap(), serde_json::json!({}));
    }
}
