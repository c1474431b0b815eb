//! Volumes: folders of the host's that some tenants' jobs may mount.

use schemars::JsonSchema;
use serde::Deserialize;
use std::path::PathBuf;
use toml::Spanned;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Volume {
    #[schemars(with = "String")]
    pub name: Spanned<String>,
    pub path: PathBuf,
    #[serde(default)]
    pub writable: bool,
    /// It can be left out only where the configuration has no tenants.
    #[schemars(with = "Option<Vec<String>>")]
    pub(super) tenants: Option<Vec<Spanned<String>>>,
}

impl Volume {
    pub fn name(&self) -> &str {
        self.name.get_ref()
    }

    pub fn is_for(&self, tenant: &str) -> bool {
        self.tenants.as_ref().is_none_or(|names| names.iter().any(|name| name.get_ref() == tenant))
    }
}
