//! The files and secrets that a configuration names for the gateway. The loader reads them, so they can
//! stay readable by root alone; only the gateway parses them.

use super::Config;
use crate::document::Document;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::Path;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct LoadedFiles {
    /// By name, from the operator's folder.
    pub tools: Vec<(String, Document)>,
    /// By the name that a tool's `script.file` gives.
    pub scripts: BTreeMap<String, Document>,
    pub prices: Option<Document>,
    /// By upstream.
    pub credentials: BTreeMap<String, String>,
    /// The names and values in `tracing.headers_file`.
    pub collector_headers: Vec<(String, String)>,
    pub guard_rules: Vec<(String, Document)>,
    pub store: super::store::Credentials,
}

#[derive(Deserialize)]
struct Mention {
    script: Option<ScriptMention>,
}

#[derive(Deserialize)]
struct ScriptMention {
    file: Option<String>,
}

impl Config {
    pub fn read_named_files(&self) -> Result<LoadedFiles> {
        let mut loaded_files =
            LoadedFiles { store: self.store.read_credentials()?, ..LoadedFiles::default() };
        if let Some(folder) = &self.guard.rule_dir {
            loaded_files.guard_rules = Document::read_folder(folder)?;
        }
        if let Some(folder) = &self.sandbox.tool_dir {
            loaded_files.tools = Document::read_folder(folder)?;
            loaded_files.scripts = scripts(folder, &loaded_files.tools)?;
        }
        loaded_files.prices =
            self.budget.prices.as_deref().map(Document::read).transpose().context("[budget] prices")?;
        if let Some(tracing) = &self.tracing {
            loaded_files.collector_headers = tracing.read_headers().context("[tracing] headers_file")?;
        }
        for (name, upstream) in &self.upstream {
            let credential = upstream.read_credential().with_context(|| format!("[upstream.{name}]"))?;
            loaded_files.credentials.extend(credential.map(|credential| (name.clone(), credential)));
        }
        Ok(loaded_files)
    }
}

fn scripts(folder: &Path, tools: &[(String, Document)]) -> Result<BTreeMap<String, Document>> {
    let mut scripts = BTreeMap::new();
    for (_, tool) in tools {
        if let Some(file) = tool.parse::<Mention>()?.script.and_then(|script| script.file) {
            let script =
                Document::read(&folder.join(&file)).with_context(|| format!("{}: script.file", tool.name))?;
            scripts.insert(file, script);
        }
    }
    Ok(scripts)
}
