//! The certificate and key of TCP listeners.

use crate::document::Document;
use anyhow::{Context, Result, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::rustls::{ServerConfig, crypto::ring};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// The two files' contents. The loader reads them, so the key can stay readable by root alone.
#[derive(Clone, Serialize, Deserialize)]
pub struct Pem {
    cert: Document,
    key: Document,
}

impl Tls {
    pub fn read(&self) -> Result<Pem> {
        Ok(Pem {
            cert: Document::read(&self.cert).context("[tls] cert")?,
            key: Document::read(&self.key).context("[tls] key")?,
        })
    }
}

impl Pem {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds in seconds with any C compiler"
    )]
    pub fn server_config(&self) -> Result<ServerConfig> {
        let Self { cert, key } = self;
        let chain: Vec<_> = CertificateDer::pem_slice_iter(cert.text.as_bytes())
            .collect::<Result<_, _>>()
            .unwrap_or_default();
        ensure!(!chain.is_empty(), "[tls] cert: {} holds no PEM certificate", cert.name);
        let private = PrivateKeyDer::from_pem_slice(key.text.as_bytes()).ok();
        let private = private.with_context(|| {
            format!("[tls] key: {} holds no PEM private key without a passphrase", key.name)
        })?;
        let config = ServerConfig::builder_with_provider(ring::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, private);
        config.with_context(|| format!("[tls]: {} is not a usable key for {}", key.name, cert.name))
    }
}
