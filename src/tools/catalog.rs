//! The tools in force: the built-in files, then the operator's, each checked.

use super::template;
use super::tool::Tool;
use crate::config::roles::USER;
use crate::config::{Config, LoadedFiles, Toolset};
use crate::document::{Document, did_you_mean};
use crate::guard::fields::{mask_fields, masked};
use crate::job::{Code, Problem, quoted};
use crate::runtime::Runtimes;
use anyhow::{Result, bail};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;

const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/tools.rs"));

pub struct ToolCatalog {
    tools: BTreeMap<String, Arc<Tool>>,
    /// The `workspace` toolset, which operators' files do not change.
    workspace: BTreeMap<String, Arc<Tool>>,
    /// Each tool's category, by its name. Tools that wait for an upstream are included.
    categories: BTreeMap<String, String>,
    pub(super) credentials: BTreeMap<String, String>,
}

impl ToolCatalog {
    /// A tool whose upstreams the configuration lacks is checked, then left out.
    pub fn load(config: &Config, loaded_files: &LoadedFiles) -> Result<Self> {
        let mut tools = BTreeMap::new();
        for (stem, document) in Document::built_in("tools", BUILT_IN) {
            let script = |file: &str| BUILT_IN.iter().find(|(name, _)| *name == file).map(|(_, text)| *text);
            tools.insert(stem.clone(), Tool::read(&stem, &document, script)?);
        }
        let mut own = BTreeMap::new();
        for (stem, document) in &loaded_files.tools {
            let tool = Tool::read(stem, document, |file| {
                loaded_files.scripts.get(file).map(|script| &*script.text)
            })?;
            if tool.in_workspace().is_some() {
                bail!("{}: built_in: the workspace toolset cannot be added to", document.name);
            }
            if let Some(other) = own.insert(tool.name.clone(), &document.name) {
                bail!("{other} and {} both define the tool {}", document.name, tool.name);
            }
            tools.insert(tool.name.clone(), tool);
        }
        check_role_entries(config, &tools)?;
        let permissions: Vec<_> = tools
            .values()
            .map(|tool| tool.permission().to_owned())
            .chain(USER.iter().map(|name| name.to_string()))
            .collect();
        let categories = tools.values().map(|tool| (tool.name.clone(), tool.category().to_owned())).collect();
        let mut usable = BTreeMap::new();
        for (name, mut tool) in tools {
            tool.is_allowed_by_name =
                !permissions.iter().any(|permission| permission.eq_ignore_ascii_case(&name));
            if has_its_upstreams(&tool, config)? {
                usable.insert(name, Arc::new(tool));
            } else if own.contains_key(&name) {
                tracing::warn!(
                    "the tool {name} is not offered, since an [upstream] that it names is not configured"
                );
            }
        }
        Ok(Self {
            tools: usable,
            workspace: workspace_tools()?,
            categories,
            credentials: loaded_files.credentials.clone(),
        })
    }

    /// Checks that each script's language and policy exist. A language need not be installed.
    pub fn check_scripts(&self, policies: &[impl AsRef<str>], runtimes: &Runtimes) -> Result<()> {
        for tool in self.all(Toolset::Default) {
            let Some(script) = &tool.definition.script else { continue };
            if runtimes.name_of(&script.language).is_none() {
                bail!("{}: script.language: no language is named {}", tool.file, quoted(&script.language));
            }
            if let Some(name) = &script.policy
                && !policies.iter().any(|known| known.as_ref().eq_ignore_ascii_case(name))
            {
                bail!("{}: script.policy: no policy is named {}", tool.file, quoted(name));
            }
        }
        Ok(())
    }

    pub fn categories(&self) -> &BTreeMap<String, String> {
        &self.categories
    }

    fn by_name(&self, toolset: Toolset) -> &BTreeMap<String, Arc<Tool>> {
        match toolset {
            Toolset::Default => &self.tools,
            Toolset::Workspace => &self.workspace,
        }
    }

    pub fn all(&self, toolset: Toolset) -> impl Iterator<Item = &Arc<Tool>> {
        self.by_name(toolset).values()
    }

    pub fn get(&self, toolset: Toolset, name: &str) -> Result<Arc<Tool>, Problem> {
        let tools = self.by_name(toolset);
        tools.get(name).cloned().ok_or_else(|| {
            let hint = did_you_mean(name, tools.keys().map(String::as_str));
            Problem::new(Code::NotFound, format!("no tool is named {}{hint}", quoted(name)))
        })
    }

    pub fn credential(&self, upstream: &str) -> Option<&str> {
        self.credentials.get(upstream).map(String::as_str)
    }

    /// Masks fields named like secrets, and any credential that an upstream echoed.
    pub fn conceal(&self, result: &mut Value) {
        for credential in self.credentials.values() {
            if result.to_string().contains(json!(credential).to_string().trim_matches('"')) {
                mask_credential(result, credential);
            }
        }
        mask_fields(result);
    }
}

/// Only their permissions allow them. A role that lists `shell` means the operator's own tool of that name.
fn workspace_tools() -> Result<BTreeMap<String, Arc<Tool>>> {
    let files: Vec<_> =
        BUILT_IN.iter().filter_map(|(path, text)| Some((path.strip_prefix("workspace/")?, *text))).collect();
    let mut tools = BTreeMap::new();
    for (stem, document) in Document::built_in("tools/workspace", &files) {
        let mut tool = Tool::read(&stem, &document, |_| None)?;
        tool.is_allowed_by_name = false;
        tools.insert(stem, Arc::new(tool));
    }
    Ok(tools)
}

/// Checks that each entry of a role, or of a tenant's `permissions`, names a permission or a tool.
fn check_role_entries(config: &Config, tools: &BTreeMap<String, Tool>) -> Result<()> {
    let known: Vec<_> =
        tools.values().flat_map(|tool| [&*tool.name, tool.permission()]).chain(["*", "custom"]).collect();
    config.check_permissions(&known)?;
    for entry in config.roles.entries() {
        if !known.iter().any(|name| name.eq_ignore_ascii_case(entry.trim())) {
            let hint = did_you_mean(entry, known);
            bail!("{}: {} is neither a permission nor a tool{hint}", config.document.name, quoted(entry));
        }
    }
    Ok(())
}

/// Whether every upstream that the tool calls is configured. Fails if one lacks a setting that the tool needs.
fn has_its_upstreams(tool: &Tool, config: &Config) -> Result<bool> {
    let steps = || tool.definition.http.iter().map(toml::Spanned::get_ref);
    if !steps().all(|step| config.upstream.contains_key(&step.upstream)) {
        return Ok(false);
    }
    for step in steps() {
        let values = json!({ "settings": step.settings(&config.upstream[&step.upstream]) });
        for name in step.placeholders() {
            if name.starts_with("settings.") && template::lookup(&values, &name).is_none() {
                bail!("[upstream.{}] needs {name}, for the tool {}", step.upstream, tool.name);
            }
        }
    }
    Ok(true)
}

/// Masks `credential` wherever it occurs in a string, a number or a member's name.
fn mask_credential(value: &mut Value, credential: &str) {
    match value {
        Value::Object(members) => {
            for (name, mut member) in std::mem::take(members) {
                mask_credential(&mut member, credential);
                members.insert(name.replace(credential, &masked("")), member);
            }
        }
        Value::Array(items) => {
            for item in items {
                mask_credential(item, credential);
            }
        }
        Value::String(_) | Value::Number(_) => {
            let text = template::as_text(value);
            if text.contains(credential) {
                *value = text.replace(credential, &masked("")).into();
            }
        }
        Value::Null | Value::Bool(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_file_loads_and_search_waits_for_its_upstreams() {
        let catalog = ToolCatalog::load(&Config::default(), &LoadedFiles::default()).unwrap();
        assert!(catalog.get(Toolset::Default, "run_code").is_ok());
        assert!(catalog.get(Toolset::Default, "web_search").is_err());
    }
}
