//! `[usage]`: the record of what each tenant has used on each day.

use super::tuning::ConfigDuration;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use std::time::Duration;

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Usage {
    /// How long a day's usage is kept after that day has ended.
    #[serde(deserialize_with = "days")]
    pub keep: ConfigDuration,
}

impl Default for Usage {
    fn default() -> Self {
        Self { keep: ConfigDuration(Duration::from_secs(400 * 86_400)) }
    }
}

/// A bare number is seconds, so `keep = 90` would delete all of the history.
fn days<'de, D: Deserializer<'de>>(input: D) -> Result<ConfigDuration, D::Error> {
    let keep = ConfigDuration::deserialize(input)?;
    if keep.0 < Duration::from_secs(86_400) {
        return Err(D::Error::custom("give at least one day, with its unit, such as \"400d\""));
    }
    Ok(keep)
}
