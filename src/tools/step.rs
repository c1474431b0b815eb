//! Checks one `[[http]]` step of a tool's file, and finds the values that its placeholders need.

use super::definition::Step;
use super::template;
use crate::config::Upstream;
use hyper::header::HeaderName;
use serde_json::{Value, json};

impl Step {
    /// The names of all placeholders in the step's path, query, headers and body.
    pub(super) fn placeholders(&self) -> Vec<String> {
        let templates = json!([self.path, self.query, self.headers, self.body]).to_string();
        template::names(&templates).map(String::from).collect()
    }

    /// The values for `{settings.NAME}`. The upstream's settings override the step's defaults.
    pub(super) fn settings(&self, upstream: &Upstream) -> Value {
        self.settings.clone().into_iter().chain(upstream.settings.clone()).collect()
    }

    /// Makes the checks that need no configuration. `index` is the step's position in the tool, and `parameters`
    /// is the tool's JSON Schema.
    pub(super) fn check(&self, index: usize, parameters: &Value) -> Result<(), String> {
        if self.method().is_none() {
            return Err("`method` is no HTTP method".into());
        }
        if self.path.contains(['?', '#']) {
            return Err("`path` cannot hold `?` or `#`; use `query`".into());
        }
        for name in self.headers.keys().chain(&self.credential_header) {
            if name.parse::<HeaderName>().is_err() {
                return Err(format!("{name:?} is no header's name"));
            }
        }
        for name in ["settings", "previous"] {
            if parameters["properties"].get(name).is_some() {
                return Err(format!("a parameter cannot be named {name}, which placeholders reserve"));
            }
        }
        for name in self.placeholders() {
            let is_known = match name.split('.').next().unwrap_or_default() {
                "settings" => true,
                "previous" => index > 0,
                parameter => parameters["properties"].get(parameter).is_some(),
            };
            if !is_known {
                return Err(format!("{{{name}}} is not one of the [parameters]"));
            }
        }
        Ok(())
    }
}
