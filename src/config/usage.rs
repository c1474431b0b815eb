//! `[usage]`: the record of what each tenant has used on each day.

use super::tuning::ConfigDuration;
use schemars::JsonSchema;
use serde::Deserialize;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Usage {
    /// How long a day's usage is kept after that day has ended.
    pub keep: ConfigDuration,
}

impl Default for Usage {
    fn default() -> Self {
        Self { keep: ConfigDuration(Duration::from_secs(400 * 86_400)) }
    }
}
