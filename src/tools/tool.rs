//! One tool: its definition after checking, and the checks on its arguments and result.

use super::definition::{BuiltIn, Definition, Effects, WorkspaceTool};
use super::schema::Schema;
use super::{Failure, ToolErrorKind, repair, web};
use crate::document::{Document, Located};
use serde_json::{Value, json};
use std::time::Duration;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Tool {
    pub name: String,
    pub definition: Definition,
    pub parameters: Schema,
    pub returns: Schema,
    effects: Effects,
    /// Whether a role can allow the tool by listing its name. It cannot if a permission has the same name,
    /// since the entry then means the permission.
    pub(super) is_allowed_by_name: bool,
    pub(super) file: String,
}

fn is_name(name: &str) -> bool {
    (1..=64).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

/// The tool's `name`, or else its file's stem.
fn checked_name(stem: &str, definition: &Definition, document: &Document) -> Result<String, Located> {
    let (name, offset) = match &definition.name {
        Some(name) => (name.get_ref().as_str(), name.span().start),
        None => (stem, 0),
    };
    if !is_name(name) {
        let why = "a tool's name, or else its file's, must be 1 to 64 letters, digits, `_` and `-`";
        return Err(document.error(offset, why));
    }
    Ok(name.to_owned())
}

/// The checks whose errors point at the file as a whole.
fn check_general_keys(definition: &Definition) -> Result<(), &'static str> {
    if !definition.category.iter().chain(&definition.permission).all(|word| is_name(word)) {
        return Err("`category` and `permission` have only letters, digits, `_` and `-`");
    }
    let implementations =
        [definition.built_in.is_some(), definition.script.is_some(), !definition.http.is_empty()];
    if implementations.iter().filter(|given| **given).count() != 1 {
        return Err("give either [script] or [[http]]");
    }
    if definition.timeout.is_some_and(|timeout| timeout.0.as_millis() == 0) {
        return Err("`timeout` must be 1 ms or more");
    }
    if let Some(script) = &definition.script
        && script.code.is_empty() == script.file.is_none()
    {
        return Err("[script] needs either `code` or `file`");
    }
    Ok(())
}

/// The effects of a tool whose file does not state them.
fn default_effects(definition: &Definition) -> Effects {
    if let Some(script) = &definition.script {
        return if script.network.is_empty() { Effects::None } else { Effects::Writes };
    }
    let only_safe_methods =
        definition.http.iter().all(|step| step.get_ref().method().is_some_and(|method| method.is_safe()));
    if only_safe_methods { Effects::Reads } else { Effects::Writes }
}

impl Tool {
    /// Parses and checks a tool's file. `stem` is its name without `.toml`, and `script_text` returns the
    /// content of a script file that it names.
    pub(super) fn read<'a>(
        stem: &str,
        document: &Document,
        script_text: impl Fn(&str) -> Option<&'a str>,
    ) -> Result<Self, Located> {
        let mut definition: Definition = document.parse()?;
        document.check_version(definition.format.as_ref())?;

        let name = checked_name(stem, &definition, document)?;
        check_general_keys(&definition).map_err(|why| document.error(0, why))?;
        if let Some(script) = &mut definition.script
            && let Some(file) = &script.file
        {
            let Some(code) = script_text(file) else {
                return Err(document.error(0, format!("{file} was not found")));
            };
            script.code = code.to_owned();
        }
        if let Some(rate) = &definition.rate {
            rate.get_ref().check().map_err(|why| document.error(rate.span().start, why))?;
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
        if parameters.source["type"] != "object" {
            return Err(document.error(0, "[parameters] must have type = \"object\""));
        }
        for (alias, name) in &definition.aliases {
            if parameters.source["properties"].get(name).is_none() {
                return Err(
                    document.error(0, format!("aliases.{alias}: {name} is not one of the [parameters]"))
                );
            }
        }
        if definition.reply.is_some() && definition.http.is_empty() {
            return Err(document.error(0, "[reply] is only for [[http]]"));
        }
        let returns = schema(&definition.returns, json!({}))?;
        for (index, step) in definition.http.iter().enumerate() {
            step.get_ref()
                .check(index, &parameters.source)
                .map_err(|why| document.error(step.span().start, why))?;
        }

        let effects = definition.effects.unwrap_or_else(|| default_effects(&definition));
        if let Some(replay) = &definition.replay
            && effects == Effects::Reads
            && !replay.get_ref().0.is_zero()
        {
            let why = "a read is never replayed; remove `replay`, or set `effects`";
            return Err(document.error(replay.span().start, why));
        }
        Ok(Self {
            name,
            definition,
            parameters,
            returns,
            effects,
            is_allowed_by_name: true,
            file: document.name.clone(),
        })
    }

    pub fn category(&self) -> &str {
        self.definition.category.as_deref().unwrap_or("custom")
    }

    pub fn permission(&self) -> &str {
        self.definition.permission.as_deref().unwrap_or("custom")
    }

    /// `None` unless it belongs to the `workspace` toolset.
    pub fn in_workspace(&self) -> Option<WorkspaceTool> {
        match self.definition.built_in {
            Some(BuiltIn::Workspace(which)) => Some(which),
            _ => None,
        }
    }

    /// The entries of a role that allow it.
    pub fn entries(&self) -> impl Iterator<Item = &str> {
        let own_name = if self.is_allowed_by_name { Some(self.name.as_str()) } else { None };
        [self.permission()].into_iter().chain(own_name)
    }

    pub fn timeout(&self) -> Duration {
        self.definition.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0)
    }

    /// The effects of a call with these checked arguments or, with `None`, of the tool in general.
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
        let mut arguments = repair::as_object(given)?;
        for (alias, name) in &self.definition.aliases {
            if !arguments.contains_key(name)
                && let Some(value) = arguments.remove(alias)
            {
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
        Err(Failure::new(
            ToolErrorKind::InvalidResult,
            "The tool's result did not have the shape that it declares.",
        ))
    }
}
