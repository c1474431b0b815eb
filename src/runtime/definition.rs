//! What a runtime's file, and the operator's configuration, say of a language.

use super::shared_cache::SharedCache;
use super::warm::Warm;
use crate::document::Document;
use crate::job::{LimitChoices, WorkPath};
use anyhow::Result;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;

/// A file in `runtimes/`.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Definition {
    #[serde(default, skip_serializing)]
    #[schemars(with = "Option<u32>")]
    pub(super) version: Option<toml::Spanned<u32>>,
    #[serde(default)]
    pub aliases: Vec<String>,
    #[serde(default)]
    pub extensions: Vec<String>,
    /// The command that installs it, for messages.
    pub install: Option<String>,
    /// Absolute paths, and names to look for on the PATH. The first that exists is used.
    pub(super) find: Vec<String>,
    /// Follow the program's links, even in `/usr/bin`.
    #[serde(default)]
    pub(super) resolve: bool,
    /// What a whole installation has, from the folder above `bin`. A program that has these is no shim.
    #[serde(default)]
    pub(super) requires: Vec<PathBuf>,
    /// The language whose program is `{engine}`.
    pub(super) engine: Option<String>,
    /// Arguments that make the program print its real path, for seeing through a version manager's shim.
    #[serde(default)]
    pub(super) locate: Vec<String>,
    /// Joined to what `locate` prints, where that is a folder.
    pub(super) locate_suffix: Option<PathBuf>,
    /// A file beside `bin` that marks a virtual environment, whose program must keep its path.
    pub(super) environment_marker: Option<String>,
    /// What jobs need from the folder above `bin`. The rest of it may be somebody's home.
    #[serde(default)]
    pub(super) prefix_paths: Vec<String>,
    /// Other host paths that jobs need, where they exist. A name may end in `*`.
    #[serde(default)]
    pub(super) paths: Vec<PathBuf>,
    pub file: WorkPath,
    pub(super) command: Vec<String>,
    #[serde(default)]
    pub(super) version_args: Vec<String>,
    /// In place of the program with `version_args`.
    pub(super) version_command: Option<Vec<String>>,
    /// A program that prints 42.
    pub example: String,
    #[serde(default)]
    pub convert_crlf: bool,
    #[serde(default)]
    pub(super) env: BTreeMap<String, String>,
    /// Options that make it use the proxy, for a job that has a network.
    #[serde(default)]
    pub network_env: BTreeMap<String, String>,
    /// The same, as the command's first arguments.
    #[serde(default)]
    pub network_args: Vec<String>,
    #[serde(default)]
    pub rename: Vec<Rename>,
    #[serde(default)]
    pub capture: Vec<Capture>,
    /// `rename` and `capture` search the code's [`outline`].
    #[serde(default)]
    pub outline: bool,
    pub warm: Option<Warm>,
    pub compile: Option<Compile>,
    pub session: Option<SessionDriver>,
    /// Variables that make it see a package set, whose folder is `{packages}`.
    #[serde(default)]
    pub(super) packages_env: BTreeMap<String, String>,
    /// Links in a cell's root folder that do so, by their paths, to folders of the set.
    #[serde(default)]
    pub(super) packages_links: BTreeMap<WorkPath, PathBuf>,
    /// Variables that make it keep to the operator's `allowed_imports`, which are `{list}`.
    #[serde(default)]
    pub(super) imports_env: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Compile {
    pub(super) command: Vec<String>,
    #[serde(default)]
    pub(super) env: BTreeMap<String, String>,
    #[serde(default)]
    pub limits: LimitChoices,
    #[serde(default)]
    pub extra: Vec<Extra>,
    /// Files and folders, besides the program, that change when the toolchain does. A name may hold `*`.
    #[serde(default)]
    pub(super) toolchain_files: Vec<String>,
    pub(super) cache: Option<SharedCache>,
}

/// More arguments for the compiler, where the code or one of its files matches.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Extra {
    pub code: String,
    pub args: Vec<String>,
}

/// Gives `{name}` a value, where the code matches. Otherwise it is empty.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Capture {
    pub name: String,
    pub code: String,
    /// `$1` is the first group of `code`.
    pub value: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SessionDriver {
    pub(super) command: Vec<String>,
    /// Whether its requests also have a run's variables and stdin.
    #[serde(default)]
    pub takes_input: bool,
    /// One more variable for each run of a driver that `takes_input`: when the run times out, in milliseconds since 1970.
    pub deadline_variable: Option<String>,
    /// Variables for every process of every session, whatever its language.
    #[serde(default)]
    pub(super) env: BTreeMap<String, String>,
    /// Names under which sessions find the program on their `PATH`, if the host has no other of that name.
    #[serde(default)]
    pub(super) names: Vec<WorkPath>,
}

/// Another name for the code's file, where the code and the runtime's version match.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rename {
    /// `$1` is the first group of `code`.
    pub file: String,
    pub code: String,
    pub version: Option<String>,
}

/// `[runtime.NAME]` in the configuration.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RuntimeChoice {
    pub program: Option<PathBuf>,
    pub paths: Vec<PathBuf>,
    pub env: BTreeMap<String, String>,
    pub allowed_imports: Option<Vec<String>>,
}

impl Definition {
    pub(super) fn parse(document: &Document) -> Result<Self> {
        let definition: Self = document.parse()?;
        document.check_version(definition.version.as_ref())?;
        let cache = definition.compile.as_ref().and_then(|compile| compile.cache.as_ref());
        let commands = [
            ("command", Some(&definition.command)),
            ("version_command", definition.version_command.as_ref()),
            ("compile.command", definition.compile.as_ref().map(|compile| &compile.command)),
            ("compile.cache.build", cache.map(|cache| &cache.build)),
            ("session.command", definition.session.as_ref().map(|session| &session.command)),
        ];
        for (key, command) in commands {
            anyhow::ensure!(
                command.is_none_or(|words| !words.is_empty()),
                "{}: `{key}` is empty",
                document.name
            );
        }
        Ok(definition)
    }

    pub(super) fn answers_to(&self, name: &str, wanted: &str) -> bool {
        name.eq_ignore_ascii_case(wanted)
            || self.aliases.iter().any(|alias| alias.eq_ignore_ascii_case(wanted))
    }

    pub fn remedy(&self, name: &str) -> String {
        let install = self.install.as_ref().map(|command| format!(" (`{command}`)")).unwrap_or_default();
        format!("install it{install}, or set `program` under [runtime.{name}] in the configuration")
    }
}
