//! The tools in force: the built-in files, then the operator's, each checked.

use super::definition::{BuiltIn, Definition, Effects};
use super::schema::Schema;
use super::{Failure, Kind, declared, repair, web};
use crate::config::roles::USER;
use crate::config::{Attached, Config};
use crate::document::{Document, Located, closest};
use crate::guard::fields::{each_scalar, mask_fields, masked};
use crate::job::{Code, Problem, quoted};
use crate::runtime::Runtimes;
use anyhow::{Result, bail};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/tools.rs"));
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Tool {
    pub name: String,
    pub definition: Definition,
    pub parameters: Schema,
    pub returns: Schema,
    effects: Effects,
    /// False if a permission has the same name, which a role's entry then means.
    has_own_entry: bool,
    file: String,
}

pub struct Catalog {
    tools: BTreeMap<String, Arc<Tool>>,
    /// Each tool's category, by its name. Tools that wait for an upstream are included.
    categories: BTreeMap<String, String>,
    pub(super) credentials: BTreeMap<String, String>,
}

impl Catalog {
    /// A tool whose upstreams the configuration lacks is checked, then left out.
    pub fn load(config: &Config, attached: &Attached) -> Result<Self> {
        let mut tools = BTreeMap::new();
        for (stem, document) in Document::built_in("tools", BUILT_IN) {
            let script = |file: &str| BUILT_IN.iter().find(|(name, _)| *name == file).map(|(_, text)| *text);
            tools.insert(stem.clone(), Tool::read(&stem, &document, script)?);
        }
        let mut own = BTreeMap::new();
        for (stem, document) in &attached.tools {
            let tool =
                Tool::read(stem, document, |file| attached.scripts.get(file).map(|script| &*script.text))?;
            if let Some(other) = own.insert(tool.name.clone(), &document.name) {
                bail!("{other} and {} both define the tool {}", document.name, tool.name);
            }
            tools.insert(tool.name.clone(), tool);
        }
        let known: Vec<_> =
            tools.values().flat_map(|tool| [&*tool.name, tool.permission()]).chain(["*", "custom"]).collect();
        let entries = config
            .roles
            .entries()
            .chain(config.tenants.iter().flat_map(|tenant| tenant.permissions.iter().flatten()));
        if let Some(entry) = entries
            .into_iter()
            .find(|entry| !known.iter().any(|name| name.eq_ignore_ascii_case(entry.trim())))
        {
            let hint =
                closest(entry, known).map(|likely| format!("; did you mean {likely:?}?")).unwrap_or_default();
            bail!("{}: {} is neither a permission nor a tool{hint}", config.document.name, quoted(entry));
        }
        let permissions: Vec<_> = tools
            .values()
            .map(|tool| tool.permission().to_owned())
            .chain(USER.iter().map(|name| name.to_string()))
            .collect();
        let categories = tools.values().map(|tool| (tool.name.clone(), tool.category().to_owned())).collect();
        let mut usable = BTreeMap::new();
        for (name, mut tool) in tools {
            tool.has_own_entry = !permissions.iter().any(|permission| permission.eq_ignore_ascii_case(&name));
            if declared::is_configured(&tool, config)? {
                usable.insert(name, Arc::new(tool));
            } else if own.contains_key(&name) {
                tracing::warn!(
                    "the tool {name} is not offered, since an [upstream] that it names is not configured"
                );
            }
        }
        Ok(Self { tools: usable, categories, credentials: attached.credentials.clone() })
    }

    /// Checks that what scripts name exists. A language need not be installed.
    pub fn check_scripts(&self, policies: &[impl AsRef<str>], runtimes: &Runtimes) -> Result<()> {
        for tool in self.all() {
            let Some(script) = &tool.definition.script else { continue };
            if runtimes.name_of(&script.language).is_none() {
                bail!("{}: script.language: no language is named {}", tool.file, quoted(&script.language));
            }
            let is_known =
                |name: &&String| policies.iter().any(|known| known.as_ref().eq_ignore_ascii_case(name));
            if let Some(name) = script.policy.as_ref().filter(|name| !is_known(name)) {
                bail!("{}: script.policy: no policy is named {}", tool.file, quoted(name));
            }
        }
        Ok(())
    }

    pub fn categories(&self) -> &BTreeMap<String, String> {
        &self.categories
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Tool>> {
        self.tools.values()
    }

    pub fn get(&self, name: &str) -> Result<Arc<Tool>, Problem> {
        self.tools.get(name).cloned().ok_or_else(|| {
            let hint = closest(name, self.tools.keys().map(String::as_str))
                .map(|likely| format!("; did you mean {likely:?}?"));
            Problem::new(
                Code::NotFound,
                format!("no tool is named {}{}", quoted(name), hint.unwrap_or_default()),
            )
        })
    }

    pub fn credential(&self, upstream: &str) -> Option<&str> {
        self.credentials.get(upstream).map(String::as_str)
    }

    /// Masks fields named like secrets, and any credential that an upstream echoed.
    pub fn conceal(&self, result: &mut Value) {
        for credential in self.credentials.values() {
            if result.to_string().contains(json!(credential).to_string().trim_matches('"')) {
                scrub(result, credential);
            }
        }
        mask_fields(result);
    }
}

fn scrub(value: &mut Value, credential: &str) {
    match value {
        Value::Object(members) => {
            *members = std::mem::take(members)
                .into_iter()
                .map(|(name, member)| (name.replace(credential, &masked("")), member))
                .collect();
            members.values_mut().for_each(|member| scrub(member, credential));
        }
        Value::Array(items) => items.iter_mut().for_each(|item| scrub(item, credential)),
        _ => each_scalar(value, &mut |scalar| {
            let text = scalar.as_str().map_or_else(|| scalar.to_string(), String::from);
            if text.contains(credential) {
                *scalar = text.replace(credential, &masked("")).into();
            }
        }),
    }
}

impl Tool {
    fn read<'a>(
        stem: &str,
        document: &Document,
        script_text: impl Fn(&str) -> Option<&'a str>,
    ) -> Result<Self, Located> {
        let mut definition: Definition = document.parse()?;
        document.check_version(definition.format.as_ref())?;
        let check =
            |sound: bool, at: usize, why: &str| if sound { Ok(()) } else { Err(document.error(at, why)) };
        let is_name = |name: &str| {
            (1..=64).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        };
        let (name, at) = definition
            .name
            .as_ref()
            .map_or((stem.to_owned(), 0), |name| (name.get_ref().clone(), name.span().start));
        check(
            is_name(&name),
            at,
            "a tool's name, or else its file's, must be 1 to 64 letters, digits, `_` and `-`",
        )?;
        check(
            [&definition.category, &definition.permission].into_iter().flatten().all(|word| is_name(word)),
            0,
            "`category` and `permission` have only letters, digits, `_` and `-`",
        )?;
        let ways = [definition.built_in.is_some(), definition.script.is_some(), !definition.http.is_empty()];
        check(ways.iter().filter(|given| **given).count() == 1, 0, "give either [script] or [[http]]")?;
        check(
            definition.timeout.is_none_or(|timeout| timeout.0.as_millis() > 0),
            0,
            "`timeout` must be 1 ms or more",
        )?;
        if let Some(script) = &mut definition.script {
            check(
                script.code.is_empty() == script.file.is_some(),
                0,
                "[script] needs either `code` or `file`",
            )?;
            if let Some(file) = &script.file {
                script.code = script_text(file)
                    .ok_or_else(|| document.error(0, format!("{file} was not found")))?
                    .to_owned();
            }
        }
        if let Some(rate) = &definition.rate {
            rate.get_ref().fault().map_or(Ok(()), |fault| Err(document.error(rate.span().start, fault)))?;
        }
        let schema = |given: &Option<toml::Spanned<Value>>, default: Value| match given {
            Some(given) => {
                Schema::new(given.get_ref().clone()).map_err(|why| document.error(given.span().start, why))
            }
            None => Schema::new(default).map_err(|why| document.error(0, why)),
        };
        if let Some(Value::Object(parameters)) = definition.parameters.as_mut().map(toml::Spanned::get_mut) {
            parameters.entry("type").or_insert("object".into());
        }
        let parameters = schema(&definition.parameters, json!({ "type": "object", "properties": {} }))?;
        check(parameters.source["type"] == "object", 0, "[parameters] must have type = \"object\"")?;
        if let Some((alias, name)) =
            definition.aliases.iter().find(|(_, name)| parameters.source["properties"].get(name).is_none())
        {
            return Err(document.error(0, format!("aliases.{alias}: {name} is not one of the [parameters]")));
        }
        check(definition.reply.is_none() || !definition.http.is_empty(), 0, "[reply] is only for [[http]]")?;
        let returns = schema(&definition.returns, json!({}))?;
        for (index, step) in definition.http.iter().enumerate() {
            declared::check(step.get_ref(), index, &parameters.source)
                .map_err(|why| document.error(step.span().start, why))?;
        }
        let effects = definition.effects.unwrap_or(match &definition.script {
            Some(script) if script.network.is_empty() => Effects::None,
            None if definition
                .http
                .iter()
                .all(|step| step.get_ref().method().is_some_and(|method| method.is_safe())) =>
            {
                Effects::Reads
            }
            _ => Effects::Writes,
        });
        if let Some(replay) = &definition.replay {
            check(
                effects != Effects::Reads || replay.get_ref().0.is_zero(),
                replay.span().start,
                "a read is never replayed; remove `replay`, or set `effects`",
            )?;
        }
        Ok(Self {
            name,
            definition,
            parameters,
            returns,
            effects,
            has_own_entry: true,
            file: document.name.clone(),
        })
    }

    pub fn category(&self) -> &str {
        self.definition.category.as_deref().unwrap_or("custom")
    }

    pub fn permission(&self) -> &str {
        self.definition.permission.as_deref().unwrap_or("custom")
    }

    /// The entries of a role that allow it.
    pub fn entries(&self) -> impl Iterator<Item = &str> {
        [self.permission()].into_iter().chain(self.has_own_entry.then_some(&*self.name))
    }

    pub fn timeout(&self) -> Duration {
        self.definition.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0)
    }

    /// Of any call, or of one with these checked arguments.
    pub fn effects(&self, arguments: Option<&Value>) -> Effects {
        match (self.definition.built_in, arguments) {
            (Some(which @ (BuiltIn::HttpRequest | BuiltIn::Graphql)), Some(arguments))
                if web::only_reads(which, arguments) =>
            {
                Effects::Reads
            }
            (Some(BuiltIn::RunCode), Some(arguments))
                if arguments["session"].is_null() && arguments["network"] != true =>
            {
                Effects::None
            }
            _ => self.effects,
        }
    }

    /// Repairs what models commonly send, fills in defaults, and reports every fault that is left.
    pub fn arguments(&self, given: Value) -> Result<Value, Failure> {
        let mut arguments = repair::unwrapped(given)?;
        for (alias, name) in &self.definition.aliases {
            if let Some(value) = (!arguments.contains_key(name)).then(|| arguments.remove(alias)).flatten() {
                arguments.insert(name.clone(), value);
            }
        }
        let mut arguments = Value::Object(arguments);
        let mut faults = repair::repair(&mut arguments, &self.parameters.source);
        faults.extend(self.parameters.faults(&arguments));
        if faults.is_empty() { Ok(arguments) } else { Err(Failure::arguments(faults)) }
    }

    pub fn check_result(&self, result: &Value) -> Result<(), Failure> {
        let Some(fault) = self.returns.faults(result).into_iter().next() else { return Ok(()) };
        tracing::warn!(tool = self.name, "a result does not fit [returns]: {}", fault.expected);
        Err(Failure::new(Kind::InvalidResult, "The tool's result did not have the shape that it declares."))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_file_loads_and_search_waits_for_its_upstreams() {
        let catalog = Catalog::load(&Config::default(), &Attached::default()).unwrap();
        assert!(catalog.get("run_code").is_ok() && catalog.get("web_search").is_err());
    }
}
