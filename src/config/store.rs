//! `[store]`: where counters, idempotent replies and queued jobs are kept.

use crate::document::Document;
use anyhow::{Context, Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use tokio_rustls::rustls::RootCertStore;
use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};
use toml::Spanned;

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    #[schemars(with = "Option<String>")]
    pub redis: Option<Spanned<String>>,
    /// Each is `HOST:PORT`. With any, the host in `redis` is the name of the master that they watch.
    #[schemars(with = "Vec<String>")]
    pub sentinels: Vec<Spanned<String>>,
    pub ca_file: Option<PathBuf>,
    pub password_file: Option<PathBuf>,
    pub password_env: Option<String>,
    pub sentinel_password_file: Option<PathBuf>,
    pub sentinel_password_env: Option<String>,
}

/// What the files and variables of `[store]` hold. The supervisor reads them for the gateway.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Credentials {
    pub password: Option<String>,
    pub sentinel_password: Option<String>,
    ca: Option<Document>,
}

impl Store {
    /// Whether both name the same store. A reload cannot move a daemon to another.
    pub fn is_same(&self, other: &Self) -> bool {
        self.redis_url() == other.redis_url()
    }

    pub fn redis_url(&self) -> Option<&str> {
        self.redis.as_ref().map(|url| url.get_ref().trim())
    }

    pub fn names_password(&self) -> bool {
        self.password_file.is_some() || self.password_env.is_some()
    }

    /// A Unix socket's URL has its password in the query.
    pub fn url_has_password(&self) -> bool {
        let Some(Ok(url)) = self.redis_url().map(url::Url::parse) else { return false };
        url.password().is_some() || url.query_pairs().any(|(name, _)| name == "pass")
    }

    /// Refuses settings that would have no effect.
    pub fn check_complete(&self) -> Result<()> {
        let names_sentinel_password =
            self.sentinel_password_file.is_some() || self.sentinel_password_env.is_some();
        ensure!(
            !names_sentinel_password || !self.sentinels.is_empty(),
            "[store] has a password for Sentinel, but no `sentinels`; list them, or remove the password"
        );
        let needs_redis = self.names_password() || self.ca_file.is_some() || !self.sentinels.is_empty();
        ensure!(
            self.redis.is_some() || !needs_redis,
            "[store] has settings for Redis, but no `redis`; give its address, or remove them to use SQLite"
        );
        Ok(())
    }

    pub(super) fn read_credentials(&self) -> Result<Credentials> {
        let credentials = Credentials {
            password: read_password("password", self.password_file.as_deref(), self.password_env.as_deref())?,
            sentinel_password: read_password(
                "sentinel_password",
                self.sentinel_password_file.as_deref(),
                self.sentinel_password_env.as_deref(),
            )?,
            ca: self.ca_file.as_deref().map(Document::read).transpose().context("[store] ca_file")?,
        };
        credentials.trusted_roots()?;
        Ok(credentials)
    }
}

impl Credentials {
    /// The certificates in `ca_file`, if there is one.
    pub fn trusted_roots(&self) -> Result<Option<RootCertStore>> {
        let Some(ca) = &self.ca else { return Ok(None) };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(ca.text.as_bytes()).flatten());
        ensure!(!roots.is_empty(), "[store] ca_file: {} holds no PEM certificate", ca.name);
        Ok(Some(roots))
    }
}

/// Reads a password from a file or an environment variable. `key` is the prefix of the two settings' names,
/// for messages.
fn read_password(key: &str, file: Option<&Path>, variable: Option<&str>) -> Result<Option<String>> {
    let text = match (file, variable) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => bail!("[store]: give {key}_file or {key}_env, not both"),
        (Some(path), None) => Document::read(path).with_context(|| format!("[store] {key}_file"))?.text,
        (None, Some(name)) => match std::env::var(name) {
            Ok(text) => text,
            Err(_) => bail!("[store] {key}_env: the variable {name} is not set"),
        },
    };
    let password = text.trim();
    ensure!(
        !password.is_empty() && !password.contains(char::is_control),
        "[store]: the {key} must be one line, and not empty"
    );
    Ok(Some(password.to_owned()))
}

/// The host and port of `HOST:PORT`. An IPv6 address is in brackets.
pub fn split_address(address: &str) -> Result<(String, u16)> {
    if let Some((host, port)) = address.trim().rsplit_once(':')
        && let Ok(port) = port.parse()
        && url::Host::parse(host).is_ok()
    {
        return Ok((host.trim_matches(['[', ']']).to_owned(), port));
    }
    bail!("[store] sentinels: write each like \"10.0.0.5:26379\"")
}
