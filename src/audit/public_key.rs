//! The key that checks checkpoints, in the PEM form that OpenSSL reads too.

use super::chain::{PUBLIC_KEY_FILE, SIGNER_FOLDER};
use crate::document::Document;
use anyhow::{Context, Result};
use base64::{Engine, engine::general_purpose::STANDARD};
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use std::path::Path;

const BEGIN: &str = "-----BEGIN PUBLIC KEY-----";
const END: &str = "-----END PUBLIC KEY-----";
/// What precedes an Ed25519 key in a DER `SubjectPublicKeyInfo`.
const DER_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];
const KEY_BYTES: usize = 32;

#[derive(PartialEq)]
pub struct PublicKey(Vec<u8>);

impl PublicKey {
    pub(super) fn of(pair: &Ed25519KeyPair) -> Self {
        Self(pair.public_key().as_ref().to_vec())
    }

    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&Document::read(path)?.text).with_context(|| {
            format!(
                "{} holds no Ed25519 public key; give a file that `cordon audit key` printed",
                path.display()
            )
        })
    }

    /// The key that the signer published in this state folder.
    pub fn published_in(state_dir: &Path) -> Result<Self> {
        Self::read(&state_dir.join(SIGNER_FOLDER).join(PUBLIC_KEY_FILE))
    }

    fn parse(text: &str) -> Option<Self> {
        let (body, _) = text.split_once(BEGIN)?.1.split_once(END)?;
        let der = STANDARD.decode(body.split_whitespace().collect::<String>()).ok()?;
        let key = der.strip_prefix(&DER_PREFIX[..])?;
        if key.len() == KEY_BYTES { Some(Self(key.to_vec())) } else { None }
    }

    /// Without a last line end.
    pub fn pem(&self) -> String {
        format!("{BEGIN}\n{}\n{END}", STANDARD.encode([&DER_PREFIX[..], &self.0[..]].concat()))
    }

    pub(super) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        UnparsedPublicKey::new(&ED25519, &self.0).verify(message, signature).is_ok()
    }
}
