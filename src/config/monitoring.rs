//! Who may read the metrics, and where traces go.

use super::api_key::KeyHash;
use crate::document::Document;
use anyhow::{Result, bail};
use hyper::header::{HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de::Error};
use std::path::PathBuf;
use subtle::ConstantTimeEq;
use toml::Spanned;
use url::Url;

/// The exporter sets these itself.
const RESERVED_HEADERS: [&str; 6] =
    ["connection", "content-encoding", "content-length", "content-type", "host", "transfer-encoding"];

/// With this table, only scrapers and admins may read `/metrics`.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Metrics {
    /// The SHA-256 of each scraper's key, from `cordon key new`. Such a key opens no other route.
    #[schemars(with = "Vec<String>")]
    pub key_sha256: Vec<Spanned<KeyHash>>,
}

impl Metrics {
    pub fn has_key(&self, key: &[u8]) -> bool {
        let KeyHash(given) = KeyHash::of(key);
        self.key_sha256.iter().any(|known| known.get_ref().0.ct_eq(&given).into())
    }
}

/// With this table, requests are traced, and their spans are sent to an OpenTelemetry collector.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tracing {
    /// The collector's OTLP/HTTP address. If it has no path, `/v1/traces` is added.
    #[serde(deserialize_with = "endpoint")]
    #[schemars(with = "String")]
    pub endpoint: Url,
    /// The `service.name` of every span.
    #[serde(default = "default_service_name")]
    pub service_name: String,
    /// The share of new traces that are recorded, from 0 to 1. A request's own `traceparent` overrides it.
    #[serde(default = "default_sample_ratio", deserialize_with = "ratio")]
    pub sample_ratio: f64,
    /// A file of headers to send to the collector, with one `Name: value` on each line.
    pub headers_file: Option<PathBuf>,
}

fn default_service_name() -> String {
    "cordon".to_owned()
}

fn default_sample_ratio() -> f64 {
    1.0
}

fn endpoint<'de, D: Deserializer<'de>>(input: D) -> Result<Url, D::Error> {
    let mut url = match Url::parse(String::deserialize(input)?.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => return Err(D::Error::custom("give an OTLP/HTTP address, such as \"http://127.0.0.1:4318\"")),
    };
    if !url.username().is_empty() || url.password().is_some() {
        return Err(D::Error::custom("give no user or password here; put `Authorization` in headers_file"));
    }
    if url.path() == "/" {
        url.set_path("/v1/traces");
    }
    Ok(url)
}

fn ratio<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    let ratio = f64::deserialize(input)?;
    if !(0.0..=1.0).contains(&ratio) {
        return Err(D::Error::custom("give a number from 0 to 1, such as 0.1 for a tenth of the traces"));
    }
    Ok(ratio)
}

impl Tracing {
    /// Gives each header's name and value. No error quotes the file, which holds secrets.
    pub(super) fn read_headers(&self) -> Result<Vec<(String, String)>> {
        let Some(path) = &self.headers_file else { return Ok(Vec::new()) };
        let document = Document::read(path)?;
        let mut headers = Vec::new();
        for (index, line) in document.text.lines().map(str::trim).enumerate() {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let place = format!("{}:{}", document.name, index + 1);
            let Some((name, value)) = parse_header(line) else {
                bail!(
                    "{place}: write one header on each line, in ASCII, as in `Authorization: Bearer TOKEN`"
                );
            };
            if RESERVED_HEADERS.contains(&name.as_str()) {
                bail!("{place}: cordon sets {name} itself; remove this line");
            }
            headers.push((name.to_string(), value.to_owned()));
        }
        if headers.is_empty() {
            bail!("{} has no header; write one as in `Authorization: Bearer TOKEN`", document.name);
        }
        Ok(headers)
    }
}

fn parse_header(line: &str) -> Option<(HeaderName, &str)> {
    let (name, value) = line.split_once(':')?;
    let value = value.trim();
    if value.is_empty() || !value.is_ascii() || HeaderValue::from_str(value).is_err() {
        return None;
    }
    Some((name.trim().parse().ok()?, value))
}
