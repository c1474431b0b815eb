//! How a runtime starts before its job arrives.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use wire::catalog::Preloads;

/// `[warm]` in a runtime's file.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Warm {
    pub mode: Mode,
    /// Put before these variables' values, to have the runtime load its helper.
    pub(super) prepend: BTreeMap<String, String>,
    pub(super) separator: Option<String>,
    #[serde(default)]
    pub min_memory_mb: u64,
    #[serde(default)]
    pub min_processes: u64,
    /// A job starts cold if it sets a variable whose name begins with one of these.
    #[serde(default)]
    pub cold_variables: Vec<String>,
    /// Or brings a file of one of these names.
    #[serde(default)]
    pub cold_files: Vec<String>,
    #[serde(default)]
    pub preload: Vec<Preload>,
    /// The group that a session's template imports. Without it, sessions start cold.
    pub session_preload: Option<String>,
}

/// The least memory with which a job gets a module that the operator added.
const ADDED_PRELOAD_MEMORY_MB: u64 = 128;

impl Warm {
    /// Adds a group for each top-level package among `modules`, or extends the group of that name.
    pub(super) fn add_preloads(&mut self, modules: &[String]) -> anyhow::Result<()> {
        for module in modules {
            let package = module.split('.').next().unwrap_or(module);
            match self.preload.iter_mut().find(|group| group.name == package && group.code.is_some()) {
                Some(group) => group.modules.push(module.clone()),
                None => self.preload.push(Preload {
                    name: package.to_owned(),
                    code: Some(format!(r"(?-u)\b(import|from)\s[\w ,.]*?\b{}\b", regex::escape(package))),
                    with: vec!["common".to_owned()],
                    modules: vec![module.clone()],
                    min_memory_mb: ADDED_PRELOAD_MEMORY_MB,
                }),
            }
        }
        let most = u32::BITS as usize;
        anyhow::ensure!(
            self.preload.len() <= most,
            "with the built-in ones, at most {most} packages can be preloaded"
        );
        Ok(())
    }

    /// These groups, and those that they bring along.
    pub fn with_companions(&self, groups: &[&Preload]) -> Preloads {
        let is_wanted = |other: &Preload| {
            groups.iter().any(|group| group.name == other.name || group.with.contains(&other.name))
        };
        let numbered = self.preload.iter().zip(0..u32::BITS);
        Preloads(numbered.filter(|(group, _)| is_wanted(group)).map(|(_, bit)| 1 << bit).sum())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// A template forks into each cell.
    Fork,
    /// The runtime starts in each cell, and waits there.
    Ahead,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Preload {
    pub name: String,
    /// A pattern for code that wants it. A group that is only for sessions has none.
    pub code: Option<String>,
    /// Other groups that it brings along.
    #[serde(default)]
    pub with: Vec<String>,
    pub(super) modules: Vec<String>,
    /// A job with less would not have had room to import it.
    #[serde(default)]
    pub min_memory_mb: u64,
}
