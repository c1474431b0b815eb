//! Rewords the parser's errors to say what to type, in TOML's own terms.

/// For serde's "invalid type: FOUND, expected WANTED". `line` is the line of the file that has the mistake, and is
/// empty for a variable.
pub fn for_wrong_type(message: &str, line: &str) -> Option<String> {
    let rest = message.strip_prefix("invalid type: ").or(message.strip_prefix("invalid value: "))?;
    let (found, wanted) = rest.rsplit_once(", expected ")?;
    let line = line.trim();
    let header = line.strip_prefix('[').and_then(|rest| rest.trim_start_matches('[').split(']').next());
    let quoted_text = found.strip_prefix("string \"").and_then(|rest| rest.strip_suffix('"'));

    let advice = match (kind_of(wanted)?, header) {
        (Kind::Array, Some(name)) if !line.starts_with("[[") => {
            return Some(format!("write `[[{name}]]`, with two brackets, since there can be several"));
        }
        // serde takes an array for the table's values in order, so the mistake can show at the first of those.
        (_, Some(name)) if line.starts_with("[[") => {
            return Some(format!("write `[{name}]`, with one bracket, since there is only one"));
        }
        (Kind::Array, _) => "an array; put it in brackets, as in [\"a\", \"b\"]".to_owned(),
        (Kind::Table, _) => "a table; write { key = value }, or give it a [header] of its own".to_owned(),
        (Kind::String, _) if matches!(found, "map" | "sequence") => "one string, in quotes".to_owned(),
        (Kind::String, _) => "a string; put it in quotes".to_owned(),
        (Kind::Boolean, _) => "true or false, without quotes".to_owned(),
        (Kind::Number(number), _) if quoted_text.is_some_and(|text| text.trim().parse::<f64>().is_ok()) => {
            format!("{number}; remove the quotes")
        }
        (Kind::Number(number), _) => match unit_of(line) {
            Some(unit) => format!("{number}: a number of {unit}, with no quotes and no unit"),
            None => number,
        },
    };
    Some(format!("this is {}, and should be {advice}", in_toml_terms(found)))
}

enum Kind {
    Array,
    Table,
    String,
    Boolean,
    /// With the words for which numbers.
    Number(String),
}

/// `None` where a type has described itself, in better words than these.
fn kind_of(wanted: &str) -> Option<Kind> {
    let whole_up_to = |most: u64| Kind::Number(format!("a whole number from 0 to {most}"));
    Some(match wanted {
        "a sequence" => Kind::Array,
        "a map" | "a JSON object" | "an object of limits" => Kind::Table,
        _ if wanted.starts_with("struct ") => Kind::Table,
        "a string" | "path string" | "string or map" => Kind::String,
        "a boolean" => Kind::Boolean,
        "f64" | "f32" => Kind::Number("a number".to_owned()),
        "i64" | "i32" | "a JSON number" => Kind::Number("a whole number".to_owned()),
        "u64" | "usize" => Kind::Number("a whole number of 0 or more".to_owned()),
        "u32" => whole_up_to(u32::MAX.into()),
        "u16" => whole_up_to(u16::MAX.into()),
        "u8" => whole_up_to(u8::MAX.into()),
        _ => return None,
    })
}

fn in_toml_terms(found: &str) -> String {
    match found {
        "map" => "a table".to_owned(),
        "sequence" => "an array".to_owned(),
        _ => format!("the {}", found.replace("floating point", "float")),
    }
}

/// The unit that the name of the line's key ends with.
fn unit_of(line: &str) -> Option<&'static str> {
    let units = [("_mb", "MiB"), ("_kb", "KiB"), ("_ms", "milliseconds"), ("_bytes", "bytes")];
    let key = line.split('=').next()?.trim_end();
    units.into_iter().find(|(ending, _)| key.ends_with(ending)).map(|(_, unit)| unit)
}

/// For a line that TOML cannot parse, because it is in another format.
pub fn for_other_format(line: &str) -> Option<&'static str> {
    let line = line.trim();
    let before_colon = line.split_once(':').map(|(key, _)| key.trim_start_matches("- "));
    let is_bare_key =
        |key: &str| !key.is_empty() && key.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
    if line.starts_with("```") || line.starts_with("~~~") {
        Some("this is a Markdown code fence; remove this line, and the one that closes it")
    } else if line.starts_with("{\\rtf") {
        Some("this file was saved as rich text; save it as plain text")
    } else if line.starts_with("<<<<<<<") || line.starts_with("=======") || line.starts_with(">>>>>>>") {
        Some("this line marks a merge conflict; keep one side, and remove the marks")
    } else if line.starts_with('<') {
        Some("this is HTML or XML, and the file should be TOML")
    } else if line.starts_with('{') {
        Some("this is JSON, and the file should be TOML: write `key = value`, under `[table]` headers")
    } else if line == "---" || before_colon.is_some_and(is_bare_key) {
        Some("this is YAML, and the file should be TOML: write `key = value`, under `[table]` headers")
    } else if line.starts_with(';') || line.starts_with("//") {
        Some("a comment in TOML starts with #")
    } else {
        None
    }
}
