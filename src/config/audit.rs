//! The `[audit]` table: how much of the audit log is kept, how it is signed, and where a copy goes.

use super::tuning::ConfigDuration;
use super::units;
use crate::document::any_case;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    /// The size at which the current file is rotated.
    #[serde(deserialize_with = "units::count")]
    pub rotate_kb: u64,
    /// How many full rotated files are kept, in addition to the current one.
    #[serde(deserialize_with = "units::count")]
    pub keep_files: u64,
    /// A rotated file is deleted once its last line is this old.
    #[serde(deserialize_with = "some_period")]
    pub max_age: Option<Duration>,
    /// No line younger than this is deleted, whatever `keep_files` and `max_age` say.
    #[serde(deserialize_with = "some_period")]
    pub min_age: Option<Duration>,
    /// How often a checkpoint is signed, if there are new lines.
    #[serde(deserialize_with = "period")]
    pub checkpoint_every: Duration,
    /// The folder of the private key that signs checkpoints. It must be outside the state folder.
    pub key_dir: Option<PathBuf>,
    /// Where a copy of each line goes.
    #[serde(deserialize_with = "any_case")]
    pub copy: CopyTarget,
    /// The Unix socket for `copy = "syslog"`.
    #[serde(deserialize_with = "absolute_path")]
    pub syslog_socket: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum CopyTarget {
    None,
    Syslog,
    Stdout,
}

impl Default for Audit {
    fn default() -> Self {
        Self {
            rotate_kb: 65_536,
            keep_files: 16,
            max_age: None,
            min_age: None,
            checkpoint_every: Duration::from_secs(300),
            key_dir: None,
            copy: CopyTarget::None,
            syslog_socket: "/dev/log".into(),
        }
    }
}

fn period<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    // A bare 90 would be seconds, where its writer may well mean days, and the log would be deleted.
    let value = toml::Value::deserialize(input)?;
    if !value.as_str().is_some_and(|text| text.contains(char::is_alphabetic)) {
        return Err(D::Error::custom("give a duration with its unit, such as \"5m\" or \"90d\""));
    }
    let ConfigDuration(duration) =
        value.try_into().map_err(|error: toml::de::Error| D::Error::custom(error.message()))?;
    if duration < Duration::from_secs(1) {
        return Err(D::Error::custom("give a duration of at least 1s"));
    }
    Ok(duration)
}

fn some_period<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Duration>, D::Error> {
    period(input).map(Some)
}

fn absolute_path<'de, D: Deserializer<'de>>(input: D) -> Result<PathBuf, D::Error> {
    let path = PathBuf::deserialize(input)?;
    if !path.is_absolute() {
        return Err(D::Error::custom("give an absolute path, such as \"/dev/log\""));
    }
    Ok(path)
}
