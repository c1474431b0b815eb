//! `[compile]`: what is kept to make compiling faster.

use schemars::JsonSchema;
use serde::Deserialize;

/// Set to `0`, it turns shared caches off for a daemon whose configuration does not mention them.
const SHARED_CACHES_VARIABLE: &str = "CORDON_SHARED_CACHES";

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Compile {
    shared_caches: Option<bool>,
    /// The most memory that compiled programs hold while they wait to be reused. The default follows the host's memory.
    pub reuse_mb: Option<u32>,
}

impl Compile {
    pub fn wants_shared_caches(&self) -> bool {
        match self.shared_caches {
            Some(chosen) => chosen,
            None => std::env::var_os(SHARED_CACHES_VARIABLE).is_none_or(|value| value != "0"),
        }
    }
}
