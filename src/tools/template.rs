//! Texts with `{placeholders}`, filled in for the place that they go. A value is never read as a template.

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};
use regex::{Captures, Regex};
use serde_json::Value;
use std::sync::LazyLock;

/// Other braces are plain text, so that GraphQL and JSON need no escapes.
static PLACEHOLDER: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{([A-Za-z_][A-Za-z0-9_.-]*)\}").expect("it is valid"));
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_HEADER: &AsciiSet = &CONTROLS.add(b'%');

pub fn names(template: &str) -> impl Iterator<Item = &str> {
    PLACEHOLDER.captures_iter(template).filter_map(|found| Some(found.get(1)?.as_str()))
}

/// The value at a path such as `data.0.embedding`. Null counts as absent.
pub fn lookup<'a>(start: &'a Value, dotted_path: &str) -> Option<&'a Value> {
    let step =
        |value: &'a Value, part: &str| value.get(part).or_else(|| value.get(part.parse::<usize>().ok()?));
    dotted_path.split('.').try_fold(start, step).filter(|value| !value.is_null())
}

pub fn as_text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

/// Fills in every placeholder, encoding each value. The error is the first placeholder that has no value.
fn fill(template: &str, values: &Value, encode: impl Fn(&str) -> String) -> Result<String, String> {
    if let Some(missing) = names(template).find(|name| lookup(values, name).is_none()) {
        return Err(missing.to_owned());
    }
    Ok(PLACEHOLDER
        .replace_all(template, |found: &Captures| {
            encode(&lookup(values, &found[1]).map(as_text).unwrap_or_default())
        })
        .into_owned())
}

/// Fills in a URL's path. Values are percent-encoded, so that each stays within its segment. The error is a
/// placeholder that has no value, or that would make its segment empty, `.` or `..`.
pub fn path(template: &str, values: &Value) -> Result<String, String> {
    let segment = |part: &str| {
        let filled = fill(part, values, |text| utf8_percent_encode(text, IN_PATH).to_string())?;
        match names(part).next() {
            Some(name) if matches!(&*filled, "" | "." | "..") => Err(name.to_owned()),
            _ => Ok(filled),
        }
    };
    Ok(template.split('/').map(segment).collect::<Result<Vec<_>, _>>()?.join("/"))
}

/// Fills in a header's value. `None` if a placeholder has no value.
pub fn header(template: &str, values: &Value) -> Option<String> {
    fill(template, values, |text| utf8_percent_encode(text, IN_HEADER).to_string()).ok()
}

/// A text that is one placeholder becomes that value, with its type. What has an absent value is left out.
pub fn json(template: &Value, values: &Value) -> Option<Value> {
    match template {
        Value::String(text) => match names(text).next() {
            Some(name) if name.len() + 2 == text.len() => lookup(values, name).cloned(),
            _ => fill(text, values, str::to_owned).ok().map(Value::from),
        },
        Value::Array(items) => Some(items.iter().filter_map(|item| json(item, values)).collect()),
        Value::Object(members) => Some(
            members.iter().filter_map(|(name, member)| Some((name.clone(), json(member, values)?))).collect(),
        ),
        other => Some(other.clone()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_value_cannot_leave_its_place() {
        let values = json!({"a": "x/../y?z#é {b}\r\n", "b": 5, "dots": ".."});
        assert_eq!(path("/u/{a}/{b}", &values).unwrap(), "/u/x%2F..%2Fy%3Fz%23%C3%A9%20%7Bb%7D%0D%0A/5");
        assert_eq!(
            (path("/u/{dots}", &values), path("/{none}", &values)),
            (Err("dots".into()), Err("none".into()))
        );
        assert_eq!(header("v={a}", &values).unwrap(), "v=x/../y?z#%C3%A9 {b}%0D%0A");
        let body =
            super::json(&json!({"n": "{b}", "text": "{ n: {b} }", "a": "{a}", "gone": "{none}"}), &values);
        assert_eq!(body.unwrap(), json!({"n": 5, "text": "{ n: 5 }", "a": values["a"]}));
    }
}
