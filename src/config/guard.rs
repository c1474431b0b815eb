//! Settings of the checks on text.

use super::units;
use schemars::JsonSchema;
use serde::Deserialize;
use std::path::PathBuf;
use std::time::Duration;

/// The `[upstream]` whose presence turns moderation on.
pub const MODERATOR: &str = "moderation";

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Guard {
    pub rule_dir: Option<PathBuf>,
    #[serde(deserialize_with = "units::count")]
    pub sanitized_chars: u64,
    #[schemars(with = "Option<Moderation>")]
    pub moderation: Option<toml::Spanned<Moderation>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum WhenDown {
    Block,
    Allow,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Moderation {
    pub model: Option<String>,
    /// The moderation server's categories to act on. Empty means all.
    pub categories: Vec<String>,
    #[serde(deserialize_with = "units::fraction")]
    pub threshold: f64,
    /// For all attempts together.
    #[serde(deserialize_with = "units::duration")]
    pub timeout: Duration,
    #[serde(deserialize_with = "crate::document::any_case")]
    pub when_down: WhenDown,
}

impl Default for Guard {
    fn default() -> Self {
        Self { rule_dir: None, sanitized_chars: 5000, moderation: None }
    }
}

impl Default for Moderation {
    fn default() -> Self {
        Self {
            model: None,
            categories: Vec::new(),
            threshold: 0.8,
            timeout: Duration::from_secs(10),
            when_down: WhenDown::Block,
        }
    }
}
