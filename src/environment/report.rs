//! The file in the state folder through which the gateway tells `cordon env` what it has loaded, and what is in use.

use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

pub const FILE: &str = "environments.json";
pub const VERSION: u32 = 1;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub version: u32,
    /// What the revision link held when the environments in force were loaded.
    pub revision: Option<PathBuf>,
    /// When the last reload began, by the monotonic clock, and why it was refused, if it was.
    pub refusal: Option<(Duration, String)>,
    /// The builds that have lost their names, and that jobs or sessions use.
    pub in_use: BTreeSet<String>,
}
