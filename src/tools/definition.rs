//! A tool's file.

use crate::config::tuning::ConfigDuration;
use crate::config::{RateRule, units};
use crate::document::any_case;
use crate::job::{Destination, LimitChoices};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use toml::Spanned;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Definition {
    /// The version of the file's format; `version` is the tool's own.
    #[schemars(with = "Option<u32>")]
    pub format: Option<Spanned<u32>>,
    /// The default is the file's name.
    #[schemars(with = "Option<String>")]
    pub name: Option<Spanned<String>>,
    pub description: String,
    pub version: Option<String>,
    #[serde(default, deserialize_with = "any_case")]
    pub category: Option<String>,
    #[serde(default, deserialize_with = "any_case")]
    pub permission: Option<String>,
    #[serde(default, deserialize_with = "any_case")]
    pub effects: Option<Effects>,
    #[schemars(with = "Option<RateRule>")]
    pub rate: Option<Spanned<RateRule>>,
    #[serde(default, deserialize_with = "units::usd")]
    #[schemars(with = "f64")]
    pub cost_usd: units::MicroUsd,
    pub timeout: Option<ConfigDuration>,
    #[schemars(with = "Option<ConfigDuration>")]
    pub replay: Option<Spanned<ConfigDuration>>,
    /// Other names that models give parameters.
    #[serde(default)]
    pub aliases: BTreeMap<String, String>,
    #[schemars(with = "Option<Value>")]
    pub parameters: Option<Spanned<Value>>,
    #[schemars(with = "Option<Value>")]
    pub returns: Option<Spanned<Value>>,
    pub built_in: Option<BuiltIn>,
    pub script: Option<Script>,
    #[serde(default)]
    #[schemars(with = "Vec<Step>")]
    pub http: Vec<Spanned<Step>>,
    pub reply: Option<Shape>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Effects {
    /// The result follows from the arguments.
    None,
    /// It looks at something that can change, so a repeat is never replayed.
    Reads,
    Writes,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum BuiltIn {
    RunCode,
    ReadFile,
    WriteFile,
    AppendFile,
    ListFiles,
    HttpRequest,
    Graphql,
    Workspace(WorkspaceTool),
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum WorkspaceTool {
    Python,
    Shell,
    ReadFile,
    WriteFile,
    EditFile,
    Reset,
}

/// A tool that is a program. It reads its arguments as JSON from stdin, and prints its result.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Script {
    pub language: String,
    #[serde(default)]
    pub code: String,
    pub file: Option<String>,
    pub policy: Option<String>,
    /// By default the host's interpreters, whatever the caller's default is.
    pub environment: Option<String>,
    #[serde(default)]
    pub limits: LimitChoices,
    #[serde(default)]
    pub network: Vec<Destination>,
}

/// One request to an upstream. Its texts are [templates](super::template).
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Step {
    pub upstream: String,
    /// The default is POST with a body, and GET without.
    pub method: Option<String>,
    #[serde(default)]
    pub path: String,
    #[serde(default)]
    pub query: BTreeMap<String, Value>,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
    pub body: Option<Value>,
    /// Where the credential goes, if not in `Authorization: Bearer`.
    pub credential_header: Option<String>,
    /// Defaults for the upstream's `settings`.
    #[serde(default)]
    pub settings: Map<String, Value>,
}

impl Step {
    pub fn method(&self) -> Option<hyper::Method> {
        let default = if self.body.is_some() { "POST" } else { "GET" };
        self.method.as_deref().unwrap_or(default).trim().to_uppercase().parse().ok()
    }
}

/// Cuts the last step's reply down to `{"results": […]}`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Shape {
    /// The dotted path of an array in the reply, such as `result.points`.
    pub list: String,
    /// The fields to keep of each item. The default is all.
    pub fields: Option<Vec<String>>,
    /// The most items to keep: a number, or a template for one.
    pub most: Option<Value>,
}
