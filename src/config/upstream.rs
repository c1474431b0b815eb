//! Servers that the operator trusts, for tools to call.

use crate::document::Document;
use anyhow::{Context, Result, bail, ensure};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, de::Error};
use std::path::PathBuf;
use url::Url;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Upstream {
    #[serde(deserialize_with = "base_url")]
    #[schemars(with = "String")]
    pub url: Url,
    pub(super) credential_file: Option<PathBuf>,
    credential_env: Option<String>,
    /// For a tool's `{settings.NAME}`.
    #[serde(default)]
    pub settings: serde_json::Map<String, serde_json::Value>,
}

fn base_url<'de, D: Deserializer<'de>>(input: D) -> Result<Url, D::Error> {
    if let Ok(url) = Url::parse(String::deserialize(input)?.trim())
        && matches!(url.scheme(), "http" | "https")
        && url.username().is_empty()
        && url.password().is_none()
    {
        return Ok(url);
    }
    Err(D::Error::custom("give an http:// or https:// address, with no user or password"))
}

impl Upstream {
    pub(super) fn read_credential(&self) -> Result<Option<String>> {
        let text = match (&self.credential_file, &self.credential_env) {
            (None, None) => return Ok(None),
            (Some(path), None) => Document::read(path)?.text,
            (None, Some(name)) => {
                std::env::var(name).ok().with_context(|| format!("the variable {name} is not set"))?
            }
            (Some(_), Some(_)) => bail!("give credential_file or credential_env, not both"),
        };
        let text = text.trim();
        ensure!(
            !text.is_empty() && !text.contains(char::is_control),
            "its credential must be one line, and not empty"
        );
        Ok(Some(text.to_owned()))
    }
}
