//! The variables that a shim gets.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

/// Whole names, since version managers keep tokens under their own prefixes too, as in `MISE_GITHUB_TOKEN`.
const ALLOWED: &[&[&str]] = &[
    &["PATH", "HOME", "LANG", "LANGUAGE", "LC_ALL", "LC_CTYPE", "LC_MESSAGES", "LD_LIBRARY_PATH"],
    &["XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_STATE_HOME"],
    // For several languages
    &["ASDF_CONFIG_FILE", "ASDF_DATA_DIR", "ASDF_DIR"],
    &["ASDF_DEFAULT_TOOL_VERSIONS_FILENAME", "ASDF_TOOL_VERSIONS_FILENAME"],
    &["MISE_CACHE_DIR", "MISE_CONFIG_DIR", "MISE_DATA_DIR", "MISE_STATE_DIR"],
    &["MISE_CONFIG_FILE", "MISE_ENV", "MISE_GLOBAL_CONFIG_FILE", "MISE_TRUSTED_CONFIG_PATHS"],
    // Python
    &["PYENV_DIR", "PYENV_ROOT", "PYENV_VERSION", "CONDA_PREFIX", "VIRTUAL_ENV"],
    // Node
    &["NVM_BIN", "NVM_DIR", "NODE_VERSION", "FNM_DIR", "VOLTA_HOME"],
    &["NODENV_DIR", "NODENV_ROOT", "NODENV_VERSION"],
    // Rust
    &["CARGO_HOME", "RUSTUP_AUTO_INSTALL", "RUSTUP_HOME", "RUSTUP_TOOLCHAIN"],
    // Java
    &["JAVA_HOME", "JENV_ROOT", "JENV_VERSION", "SDKMAN_CANDIDATES_DIR", "SDKMAN_DIR"],
    // Go
    &["GOENV", "GOMODCACHE", "GOPATH", "GOROOT", "GOTOOLCHAIN", "GOENV_DIR", "GOENV_ROOT", "GOENV_VERSION"],
    // Languages that operators add
    &["PLENV_ROOT", "PLENV_VERSION", "RBENV_ROOT", "RBENV_VERSION"],
];

pub struct Environment {
    pub variables: BTreeMap<OsString, OsString>,
}

impl Environment {
    /// The allowed variables of this process. `home` replaces its `HOME`.
    pub fn new(home: Option<&Path>) -> Self {
        let mut variables: BTreeMap<_, _> =
            std::env::vars_os().filter(|(name, _)| is_allowed(&name.to_string_lossy())).collect();
        // Without HOME, a shim would look up the home of the user that it runs as, and not the caller's.
        if let Some(home) = home.map(Path::to_owned).or_else(std::env::home_dir) {
            variables.insert("HOME".into(), home.into());
        }
        Self { variables }
    }

    pub fn home(&self) -> Option<&Path> {
        self.variables.get(OsStr::new("HOME")).map(Path::new)
    }

    /// The absolute paths that the variables name.
    pub fn paths(&self) -> Vec<PathBuf> {
        self.variables.values().flat_map(std::env::split_paths).filter(|path| path.is_absolute()).collect()
    }
}

fn is_allowed(name: &str) -> bool {
    // asdf and mise have one for each tool, such as `ASDF_NODEJS_VERSION`.
    let is_tool_version =
        (name.starts_with("ASDF_") || name.starts_with("MISE_")) && name.ends_with("_VERSION");
    is_tool_version || ALLOWED.iter().any(|names| names.contains(&name))
}
