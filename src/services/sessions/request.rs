//! What a client can choose for a session.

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
    pub labels: Option<Labels>,
}

/// A member that is left out stays as it is.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct SessionChange {
    pub idle_ms: Option<u64>,
    pub on_idle: Option<OnIdle>,
    /// These replace all of its labels.
    pub labels: Option<Labels>,
    pub network: Option<NetworkChoice>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct ForkRequest {
    /// In place of the original's.
    pub labels: Option<Labels>,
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
    let ceiling = config.max_idle.max(config.idle).as_millis() as u64;
    match idle_ms {
        0 => Err(Problem::invalid("idle_ms", "must be 1 or more")),
        _ if idle_ms > ceiling => {
            Err(Problem::invalid("idle_ms", format!("{idle_ms} is above the ceiling of {ceiling}")))
        }
        _ => Ok(idle_ms),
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
