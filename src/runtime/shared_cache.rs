//! What a runtime's file says of its compiler's shared cache.

use crate::job::WorkPath;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The folder of shared caches, in the state folder.
pub const CACHES_IN_STATE: &str = "compiler-caches";
/// Where cells see that folder. It is among the helper files, so it is a part of a policy's `$runtime`.
pub const CACHES_FOLDER: &str = "/run/cordon/runtimes/caches";
/// Where cells see the scripts of [`SharedCache::wrappers`].
pub const WRAPPERS_FOLDER: &str = "/run/cordon/runtimes/wrappers";

/// `[compile.cache]`: files that are made once from the toolchain alone, and that speed up every tenant's jobs.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SharedCache {
    /// The command that fills its current folder with the cache.
    pub(super) build: Vec<String>,
    /// Only a job whose code or files match this pattern gets the cache.
    pub code: Option<String>,
    /// The compiler's first arguments when the cache is ready. `{cache}` is the cache's folder.
    #[serde(default)]
    compiler_args: Vec<String>,
    /// Words of the compiler's command that `compiler_args` take the place of.
    #[serde(default)]
    replaces: Vec<String>,
    /// Scripts, by name, through which Bash jobs and sessions run the toolchain with the cache.
    #[serde(default)]
    pub(super) wrappers: BTreeMap<WorkPath, String>,
    /// Matches text that runs one of the `wrappers`.
    pub wrapper_code: Option<String>,
}

impl SharedCache {
    pub(super) fn add_to_compiler(&self, command: &mut Vec<String>, folder: &str) {
        if !self.replaces.is_empty()
            && let Some(start) = command.windows(self.replaces.len()).position(|words| words == self.replaces)
        {
            command.drain(start..start + self.replaces.len());
        }
        command.splice(1..1, self.compiler_args.iter().map(|word| word.replace("{cache}", folder)));
    }
}
