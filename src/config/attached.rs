//! The files and secrets that a configuration names for the gateway. The supervisor reads them, so they can
//! stay readable by root alone; only the gateway parses them.

use super::Config;
use crate::document::Document;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::Path;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Attached {
    /// By name, from the operator's folder.
    pub tools: Vec<(String, Document)>,
    /// By the name that a tool's `script.file` gives.
    pub scripts: BTreeMap<String, Document>,
    pub prices: Option<Document>,
    /// By upstream.
    pub credentials: BTreeMap<String, String>,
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
    pub fn read_attached(&self) -> Result<Attached> {
        let mut attached = Attached { store: self.store.read_credentials()?, ..Attached::default() };
        if let Some(folder) = &self.guard.rule_dir {
            attached.guard_rules = Document::read_folder(folder)?;
        }
        if let Some(folder) = &self.sandbox.tool_dir {
            attached.tools = Document::read_folder(folder)?;
            attached.scripts = scripts(folder, &attached.tools)?;
        }
        attached.prices =
            self.budget.prices.as_deref().map(Document::read).transpose().context("[budget] prices")?;
        for (name, upstream) in &self.upstream {
            let credential = upstream.read_credential().with_context(|| format!("[upstream.{name}]"))?;
            attached.credentials.extend(credential.map(|credential| (name.clone(), credential)));
        }
        Ok(attached)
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
