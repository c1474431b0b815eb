//! Parses a request's JSON within limits, and names the field when it is wrong.

use crate::document::{json_values, to_utf8, with_suggestion};
use crate::job::{Code, Problem};
use serde::de::{DeserializeOwned, IgnoredAny};

const MAX_VALUES: usize = 500_000;
/// A message may quote the caller's value, which can be as large as the body.
const MAX_DETAIL_CHARS: usize = 400;

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let malformed = |why: &dyn std::fmt::Display| Problem::new(Code::Malformed, format!("body: {why}"));
    let bytes = to_utf8(bytes).map_err(|error| malformed(&error))?;
    // serde would also take a struct's fields from an array.
    if !bytes.trim_ascii_start().starts_with(b"{") {
        return Err(malformed(&"is not a JSON object"));
    }
    if bytes.len() > MAX_VALUES && json_values(&bytes) > MAX_VALUES {
        return Err(Problem::too_large("body", format_args!("has more than {MAX_VALUES} JSON values")));
    }
    let mut parser = serde_json::Deserializer::from_slice(&bytes);
    let error = match serde_path_to_error::deserialize(&mut parser) {
        Ok(value) => return parser.end().map(|()| value).map_err(|error| malformed(&error)),
        Err(error) => error,
    };
    let field = match error.path().to_string().as_str() {
        "." | "?" => "body".to_owned(),
        path => shortened(path),
    };
    let error = error.into_inner();
    if !error.is_data() {
        return Err(Problem::new(Code::Malformed, format!("{field}: is not valid JSON: {error}")));
    }
    serde_json::from_slice::<IgnoredAny>(&bytes)
        .map_err(|error| malformed(&format_args!("is not valid JSON: {error}")))?;
    let message = error.to_string();
    let message = message.rsplit_once(" at line ").map_or(&*message, |(message, _)| message);
    Err(Problem::invalid(field, with_suggestion(&shortened(message))))
}

pub fn shortened(text: &str) -> String {
    match text.char_indices().nth(MAX_DETAIL_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

pub fn parse_or_default<T: DeserializeOwned + Default>(bytes: &[u8]) -> Result<T, Problem> {
    if bytes.trim_ascii().is_empty() { Ok(T::default()) } else { parse(bytes) }
}
