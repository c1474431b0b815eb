//! The `workspace` toolset: its table in the configuration, and the flags of `cordon mcp`.

use super::units;
use crate::job::LimitChoices;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;
use toml::Spanned;

/// The volume that `cordon mcp --project` makes.
pub const PROJECT_VOLUME: &str = "project";
const OUTPUT_TOKENS: RangeInclusive<usize> = 200..=1_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Toolset {
    /// For programs: run_code, the other built-in tools and the operator's, with JSON results
    #[default]
    Default,
    /// For models: Python, a shell and files in one session, with plain text answers
    Workspace,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Workspace {
    /// Each is lowered to the tenant's ceiling.
    pub limits: LimitChoices,
    /// By default `workspace`, for a tenant that may use it.
    #[schemars(with = "Option<String>")]
    pub policy: Option<Spanned<String>>,
    /// An idle workspace on disk is paused. One in memory is deleted.
    pub on_disk: bool,
    #[serde(deserialize_with = "units::duration")]
    pub idle: Duration,
    /// About how long an answer's text may be.
    #[serde(deserialize_with = "output_tokens")]
    pub output_tokens: usize,
}

impl Default for Workspace {
    fn default() -> Self {
        Self {
            limits: LimitChoices::default(),
            policy: None,
            on_disk: false,
            idle: Duration::from_secs(3600),
            output_tokens: 8000,
        }
    }
}

fn output_tokens<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let tokens = usize::deserialize(input)?;
    if OUTPUT_TOKENS.contains(&tokens) {
        return Ok(tokens);
    }
    Err(D::Error::custom(format!("give a number from {} to {}", OUTPUT_TOKENS.start(), OUTPUT_TOKENS.end())))
}

/// The one client of `cordon mcp`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StdioClient {
    pub tenant: String,
    pub toolset: Toolset,
    pub project: Option<PathBuf>,
    /// The state folder outlasts the process, so the workspace is kept there.
    pub keeps_files: bool,
}
