//! Signed URLs, each of which lets one file of one sandbox be read, or be written.

use super::sandbox::ENVD_TOKEN;
use crate::services::sessions::OpenSession;
use axum::extract::Request;
use axum::http::Method;
use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

#[derive(Deserialize)]
struct Query {
    #[serde(default)]
    path: String,
    #[serde(default)]
    username: String,
    signature: String,
    /// In seconds since 1970.
    signature_expiration: Option<i64>,
}

/// What a URL claims. Only [`Self::opens`] shows that it is true.
pub struct Signature {
    /// Has taken in all that comes before the token, since every sandbox's token may have to be tried.
    start: Sha256,
    expiration: Option<i64>,
    given: String,
}

impl Signature {
    pub fn of(request: &Request) -> Option<Self> {
        let operation = match (request.method(), request.uri().path()) {
            (&Method::GET, "/files") => "read",
            (&Method::POST, "/files") => "write",
            _ => return None,
        };
        let Query { path, username, signature, signature_expiration } =
            serde_urlencoded::from_str(request.uri().query()?).ok()?;
        let start = Sha256::new_with_prefix(format!("{path}:{operation}:{username}:"));
        Some(Self { start, expiration: signature_expiration, given: signature })
    }

    pub fn opens(&self, open: &OpenSession) -> bool {
        let mut hash = self.start.clone().chain_update(open.token(ENVD_TOKEN));
        if let Some(expiration) = self.expiration {
            if expiration < jiff::Timestamp::now().as_second() {
                return false;
            }
            hash.update(format!(":{expiration}"));
        }
        let correct = format!("v1_{}", STANDARD_NO_PAD.encode(hash.finalize()));
        correct.as_bytes().ct_eq(self.given.as_bytes()).into()
    }
}
