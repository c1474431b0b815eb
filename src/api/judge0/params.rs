//! Reads a submission's members as loosely as Rails does, and collects what is wrong with each.

use super::errors::{FieldErrors, Refusal};
use crate::job::{Problem, decode_base64};
use crate::services::json::parse_or_default;
use axum::http::{HeaderMap, header};
use serde_json::{Map, Value};

const MAX_FORM_FIELDS: usize = 100;

/// The members of a JSON object or of a form.
pub fn members(headers: &HeaderMap, body: &[u8]) -> Result<Map<String, Value>, Problem> {
    let media_type = headers.get(header::CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    // `curl -d` calls JSON a form.
    let is_form = media_type.starts_with(b"application/x-www-form-urlencoded")
        && body.first().is_some_and(u8::is_ascii_alphabetic);
    if !is_form {
        return parse_or_default(body);
    }
    let fields = url::form_urlencoded::parse(body).take(MAX_FORM_FIELDS);
    Ok(fields.map(|(name, value)| (name.into_owned(), value.into_owned().into())).collect())
}

/// Each getter gives `None` for a member that is absent, null or wrong.
pub struct Params {
    members: Map<String, Value>,
    errors: FieldErrors,
}

impl Params {
    pub fn new(members: Map<String, Value>) -> Self {
        Self { members, errors: FieldErrors::new() }
    }

    /// Only the first reason for each field is kept.
    pub fn refuse(&mut self, name: &'static str, why: impl Into<String>) {
        self.errors.entry(name).or_insert_with(|| vec![why.into()]);
    }

    pub fn finish(self) -> Result<(), Refusal> {
        if self.errors.is_empty() { Ok(()) } else { Err(Refusal::Fields(self.errors)) }
    }

    pub fn text(&mut self, name: &'static str) -> Option<String> {
        match self.members.remove(name)? {
            Value::Null => None,
            Value::String(text) => Some(text),
            scalar @ (Value::Number(_) | Value::Bool(_)) => Some(scalar.to_string()),
            Value::Array(_) | Value::Object(_) => {
                self.refuse(name, "must be a string");
                None
            }
        }
    }

    /// Blank text counts as absent.
    pub fn filled_text(&mut self, name: &'static str) -> Option<String> {
        let text = self.text(name)?;
        if text.trim().is_empty() { None } else { Some(text) }
    }

    pub fn bytes(&mut self, name: &'static str, is_base64: bool) -> Option<Vec<u8>> {
        let text = self.text(name)?;
        if !is_base64 {
            return Some(text.into_bytes());
        }
        decode_base64(text.trim()).map_err(|why| self.refuse(name, why)).ok()
    }

    pub fn number(&mut self, name: &'static str) -> Option<f64> {
        match self.filled_text(name)?.trim().parse::<f64>() {
            Ok(number) if number.is_finite() => Some(number),
            _ => {
                self.refuse(name, "is not a number");
                None
            }
        }
    }

    /// False if it is absent.
    pub fn flag(&mut self, name: &'static str) -> bool {
        match self.filled_text(name).map(|text| text.trim().to_ascii_lowercase()).as_deref() {
            Some("true" | "t" | "1" | "on") => true,
            None | Some("false" | "f" | "0" | "off") => false,
            Some(_) => {
                self.refuse(name, "must be true or false");
                false
            }
        }
    }
}
