//! Validates against a JSON Schema, and words each error as a field and what was expected of it.

use super::FieldFault;
use crate::document::closest;
use jsonschema::error::ValidationErrorKind;
use jsonschema::{PatternOptions, ValidationError, Validator};
use serde_json::Value;

const MAX_ERRORS: usize = 100;
const MAX_FIELD_CHARS: usize = 120;

pub struct Schema {
    pub source: Value,
    validator: Validator,
}

impl Schema {
    /// A reference to another document is an error, and patterns match in linear time.
    pub fn new(source: Value) -> Result<Self, String> {
        let options =
            jsonschema::options().with_pattern_options(PatternOptions::regex()).should_validate_formats(true);
        let validator = options.build(&source).map_err(|error| {
            format!("this is no JSON Schema, at {:?}: {error}", error.instance_path().as_str())
        })?;
        Ok(Self { source, validator })
    }

    /// How `value` fails the schema. The messages never quote it, since it may be huge or secret.
    pub fn faults(&self, value: &Value) -> Vec<FieldFault> {
        self.validator.iter_errors(value).take(MAX_ERRORS).flat_map(|error| self.describe(&error)).collect()
    }

    fn describe(&self, error: &ValidationError) -> Vec<FieldFault> {
        let place = error.instance_path().as_str();
        let parent =
            error.schema_path().as_str().rsplit_once('/').and_then(|(parent, _)| self.source.pointer(parent));
        let properties = parent.and_then(|parent| parent["properties"].as_object());
        let fault = |name: &str, expected: String| FieldFault { field: field_name(place, name), expected };
        match error.kind() {
            ValidationErrorKind::Required { property } => {
                let name = property.as_str().unwrap_or_default();
                let kind = properties.and_then(|known| known.get(name)?["type"].as_str());
                vec![fault(
                    name,
                    kind.map_or("is required".into(), |kind| format!("is required, of type {kind}")),
                )]
            }
            ValidationErrorKind::AdditionalProperties { unexpected } => {
                let known: Vec<_> =
                    properties.into_iter().flat_map(|known| known.keys().map(String::as_str)).collect();
                let advice = |name: &str| {
                    closest(name, known.iter().copied()).map_or_else(
                        || format!("the known ones are {}", known.join(", ")),
                        |likely| format!("did you mean {likely}"),
                    )
                };
                unexpected
                    .iter()
                    .take(MAX_ERRORS)
                    .map(|name| fault(name, format!("is unknown ({})", advice(name))))
                    .collect()
            }
            ValidationErrorKind::Enum { options } => vec![fault("", format!("must be one of {options}"))],
            _ => vec![fault("", error.masked_with("it").to_string().chars().take(400).collect())],
        }
    }
}

/// A field's name for messages, from a JSON Pointer and a member's name: `/a/0` and `b` give `a[0].b`.
pub fn field_name(pointer: &str, name: &str) -> String {
    let mut parts: Vec<_> =
        pointer.split('/').skip(1).map(|part| part.replace("~1", "/").replace("~0", "~")).collect();
    if !name.is_empty() {
        parts.push(name.to_owned());
    }
    let mut field = String::new();
    for part in parts {
        if field.is_empty() {
            field = part;
        } else if let Ok(index) = part.parse::<usize>() {
            field += &format!("[{index}]");
        } else {
            field += &format!(".{part}");
        }
    }
    if field.is_empty() { "arguments".into() } else { field.chars().take(MAX_FIELD_CHARS).collect() }
}
