//! What a client can choose for a session.

use super::presets::longest_idle_ms;
use crate::config::tuning;
use crate::job::{FileRequest, LimitChoices, Login, NetworkChoice, Problem, quoted};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

const MOST_LABELS: usize = 64;
const MOST_LABEL_BYTES: usize = 1024;

pub type Labels = BTreeMap<String, String>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct SessionRequest {
    /// The default for its runs, whose interpreter then starts at once. Otherwise runs are in Python.
    pub language: Option<String>,
    pub env: Option<BTreeMap<String, String>>,
    pub files: Option<Vec<FileRequest>>,
    pub limits: Option<LimitChoices>,
    pub policy: Option<String>,
    pub user: Option<String>,
    pub network: Option<NetworkChoice>,
    /// An environment's name. The session keeps that environment as it is now, for as long as it lasts.
    pub environment: Option<String>,
    /// Names of volumes, each mounted at `/volumes/NAME`.
    pub volumes: Option<Vec<String>>,
    /// The name and the home folder of its one user.
    pub login: Option<Login>,
    pub storage: Option<Storage>,
    pub between_runs: Option<BetweenRuns>,
    pub idle_ms: Option<u64>,
    pub on_idle: Option<OnIdle>,
    /// Sets a deadline this far from now. `on_deadline` applies then, even if the session is in use.
    pub lifetime_ms: Option<u64>,
    pub on_deadline: Option<OnIdle>,
    /// How long it is kept while paused, up to `sessions.keep_paused`.
    pub keep_paused_ms: Option<u64>,
    pub labels: Option<Labels>,
    #[serde(skip)]
    pub sandbox: Option<SandboxSettings>,
}

/// What an E2B sandbox has beside a session's settings.
#[derive(Clone, Serialize, Deserialize)]
pub struct SandboxSettings {
    /// As the client named it.
    pub template: String,
    /// Whether a request with only the sandbox's token resumes it.
    pub auto_resume: bool,
    /// Made by an SDK that asks every pause to keep memory, whatever its user wrote.
    pub is_from_older_sdk: bool,
}

/// A member that is left out stays as it is.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct SessionChange {
    pub idle_ms: Option<u64>,
    pub on_idle: Option<OnIdle>,
    /// Moves its deadline to this far from now.
    pub lifetime_ms: Option<u64>,
    pub on_deadline: Option<OnIdle>,
    /// Null gives `sessions.keep_paused` again.
    #[serde(default, deserialize_with = "present")]
    pub keep_paused_ms: Option<Option<u64>>,
    /// These replace all of its labels.
    pub labels: Option<Labels>,
    pub network: Option<NetworkChoice>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct ForkRequest {
    /// In place of the original's.
    pub labels: Option<Labels>,
    /// In place of the original's. Either is counted from now.
    pub lifetime_ms: Option<u64>,
}

/// Tells a member that is null from one that is left out.
fn present<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Option<u64>>, D::Error> {
    Option::deserialize(input).map(Some)
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Storage {
    #[default]
    Memory,
    Disk,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum BetweenRuns {
    /// Unless a process that was started through the API is running.
    #[default]
    Freeze,
    Run,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnIdle {
    #[default]
    Delete,
    Pause,
}

pub fn check_idle(idle_ms: u64, config: &tuning::Sessions) -> Result<u64, Problem> {
    check_duration("idle_ms", idle_ms, longest_idle_ms(config))
}

pub fn check_duration(field: &str, milliseconds: u64, ceiling: u64) -> Result<u64, Problem> {
    match milliseconds {
        0 => Err(Problem::invalid(field, "must be 1 or more")),
        _ if milliseconds > ceiling => {
            Err(Problem::invalid(field, format!("{milliseconds} is above the ceiling of {ceiling}")))
        }
        _ => Ok(milliseconds),
    }
}

pub fn check_labels(labels: Labels) -> Result<Labels, Problem> {
    if labels.len() > MOST_LABELS {
        return Err(Problem::invalid("labels", format!("give at most {MOST_LABELS}")));
    }
    for (key, value) in &labels {
        let field = || format!("labels[{}]", quoted(key));
        if key.is_empty() || key.contains('=') {
            return Err(Problem::invalid(field(), "a key cannot be empty or hold `=`"));
        } else if key.len().max(value.len()) > MOST_LABEL_BYTES {
            return Err(Problem::invalid(
                field(),
                format!("a key or a value has at most {MOST_LABEL_BYTES} bytes"),
            ));
        }
    }
    Ok(labels)
}
