//! Keeps the origin of a queued job in its payload, for the audit line that whichever daemon runs it will write.
//!
//! An older daemon on the same store refuses a request with any member or text that it does not know, and would fail
//! the job. White space after the request is all that it ignores. So the origin's JSON is written there, a bit to a
//! character, highest bit first. Unlike a record of its own, this is stored and removed in one step with the job.

use crate::layers::Origin;

const ZERO: u8 = b' ';
const ONE: u8 = b'\t';

pub fn append(request: &mut Vec<u8>, origin: &Origin) -> serde_json::Result<()> {
    for byte in serde_json::to_vec(origin)? {
        request.extend((0..8).rev().map(|bit| if (byte >> bit) & 1 == 1 { ONE } else { ZERO }));
    }
    Ok(())
}

/// It is empty for a job that an older daemon queued.
pub fn after(request: &[u8]) -> Origin {
    let bits = &request[request.trim_ascii_end().len()..];
    let byte_of = |bits: &[u8]| bits.iter().fold(0u8, |byte, bit| (byte << 1) | u8::from(*bit == ONE));
    serde_json::from_slice(&bits.chunks(8).map(byte_of).collect::<Vec<_>>()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_origin_comes_back_and_leaves_the_request_as_it_was() {
        let mut request = b"{}".to_vec();
        assert_eq!(after(&request).key, None);
        append(&mut request, &Origin { key: Some("clé".to_owned()), peer: None }).unwrap();
        assert_eq!(after(&request).key.as_deref(), Some("clé"));
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&request).unwrap(), serde_json::json!({}));
    }
}
