//! What a runtime's file says of its compiler's shared cache, and the commands that follow from that.

use super::built_in::BUILT_IN;
use super::installed::Runtime;
use crate::job::{Limits, WorkPath};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

/// The folder of shared caches, in the state folder.
pub const CACHES_IN_STATE: &str = "compiler-caches";
/// Where cells see that folder. It is among the helper files, so it is a part of a policy's `$runtime`.
pub const CACHES_FOLDER: &str = "/run/cordon/runtimes/caches";
/// Where cells see the scripts of [`SharedCache::wrappers`].
pub const WRAPPERS_FOLDER: &str = "/run/cordon/runtimes/wrappers";

/// `[compile.cache]`: files that are made once from the toolchain alone, and that speed up every tenant's jobs.
#[derive(Clone, Debug, Serialize, Deserialize)]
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
    wrappers: BTreeMap<WorkPath, String>,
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

impl Runtime {
    pub fn shared_cache(&self) -> Option<&SharedCache> {
        self.definition.compile.as_ref()?.cache.as_ref()
    }

    /// The paths, with `*` in them unexpanded, of the files that change when the toolchain does.
    pub fn toolchain_files(&self) -> Vec<String> {
        let mut paths = vec![self.program.to_string_lossy().into_owned()];
        for path in self.definition.compile.iter().flat_map(|compile| &compile.toolchain_files) {
            paths.push(self.expand(path, &Limits::DEFAULT));
        }
        paths
    }

    /// The command that builds the cache, and the variables to add to its environment.
    pub fn cache_command(&self, limits: &Limits) -> Option<(Vec<String>, BTreeMap<String, String>)> {
        let compile = self.definition.compile.as_ref()?;
        let command = compile.cache.as_ref()?.build.iter().map(|word| self.expand(word, limits)).collect();
        Some((command, self.variables(&compile.env, limits)))
    }

    /// A hash of all that decides what the cache holds. `toolchain` stands for the toolchain's files.
    pub fn cache_hash(&self, toolchain: &str) -> String {
        static HELPERS: LazyLock<String> = LazyLock::new(|| {
            let helpers = BUILT_IN.iter().filter(|(name, _)| name.contains('/'));
            hex::encode(Sha256::digest(helpers.map(|(_, text)| *text).collect::<String>()))
        });
        let limits = Limits::DEFAULT;
        let inputs =
            serde_json::json!([toolchain, self.cache_command(&limits), self.environment(&limits), *HELPERS]);
        hex::encode(&Sha256::digest(inputs.to_string())[..8])
    }

    /// Each wrapper's path in a cell, and its text.
    pub fn wrappers(&self) -> Vec<(PathBuf, String)> {
        let mut wrappers = Vec::new();
        for (name, script) in self.shared_cache().into_iter().flat_map(|cache| &cache.wrappers) {
            let path = Path::new(WRAPPERS_FOLDER).join(name.as_str());
            wrappers.push((path, self.expand(script, &Limits::DEFAULT)));
        }
        wrappers
    }
}
