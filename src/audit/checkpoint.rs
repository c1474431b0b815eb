//! A checkpoint: a signed statement that the log's entry `seq` had this `hash`, and so that all before it were as
//! they are.
//!
//! It is one JSON line that ends in `,"signature":"…"}`, which is the Ed25519 signature of all before that comma.

use super::public_key::PublicKey;
use anyhow::{Context, Result, ensure};
use ring::signature::Ed25519KeyPair;
use serde::{Deserialize, Serialize};

pub const FORMAT: u32 = 1;
const SIGNATURE_PREFIX: &str = ",\"signature\":\"";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    pub v: u32,
    /// Counts from 1.
    pub number: u64,
    /// By the signer's clock.
    pub time: String,
    pub seq: u64,
    pub hash: String,
    /// The SHA-256 of the line of the checkpoint before, without its line end.
    pub prev: String,
}

impl Checkpoint {
    /// Without a line end.
    pub fn signed_line(&self, key: &Ed25519KeyPair) -> Result<String> {
        let mut line = serde_json::to_string(self)?;
        line.pop();
        let signature = hex::encode(key.sign(line.as_bytes()));
        line.extend([SIGNATURE_PREFIX, &signature, "\"}"]);
        Ok(line)
    }

    /// Does not check the signature.
    pub fn parse(line: &str) -> Result<Self> {
        let checkpoint: Self = serde_json::from_str(line).context("this line is no checkpoint")?;
        ensure!(checkpoint.v <= FORMAT, "this checkpoint has format {}; upgrade cordon", checkpoint.v);
        Ok(checkpoint)
    }
}

pub fn is_signed_by(line: &str, key: &PublicKey) -> bool {
    let Some((signed, rest)) = line.rsplit_once(SIGNATURE_PREFIX) else { return false };
    match rest.strip_suffix("\"}").map(hex::decode) {
        Some(Ok(signature)) => key.has_signed(signed.as_bytes(), &signature),
        _ => false,
    }
}
