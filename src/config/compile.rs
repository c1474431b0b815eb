//! `[compile]`: what is kept to make compiling faster.

use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Compile {
    /// Whether to build and use the compilers' shared caches.
    pub shared_caches: bool,
    /// The most memory that compiled programs hold while they wait to be reused. The default follows the host's memory.
    pub reuse_mb: Option<u32>,
}

impl Default for Compile {
    fn default() -> Self {
        Self { shared_caches: true, reuse_mb: None }
    }
}
