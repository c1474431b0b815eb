//! The commands, scripts and hash that follow from a runtime's `[compile.cache]`.

use super::built_in::BUILT_IN;
use super::installed::Runtime;
use super::shared_cache::{SharedCache, WRAPPERS_FOLDER};
use crate::job::Limits;
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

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
