//! Turns what models commonly send into what a schema asks for. What could be read two ways is left as it
//! is, for the validator to report. No character of a text is ever changed.

use super::schema::field_name;
use super::{Failure, FieldFault};
use serde_json::{Map, Value};

/// The longest string, where the schema gives no `maxLength`.
const MAX_CHARS: usize = 1 << 20;
const MAX_DEPTH: usize = 64;
/// In arguments, JSON texts within them included.
const MAX_VALUES: usize = 100_000;
/// The schema that accepts any value.
static ANYTHING: Value = Value::Bool(true);

/// The arguments as an object. Also takes the object's JSON text, and null or an empty string for no
/// arguments.
pub fn as_object(mut given: Value) -> Result<Map<String, Value>, Failure> {
    // A client that encodes an already encoded text makes two layers.
    for _ in 0..2 {
        if let Value::String(text) = &given {
            let text = if text.trim().is_empty() { "{}" } else { text };
            given = parse(text)
                .map_err(|why| Failure::field("arguments", format!("must be a JSON object, and {why}")))?;
        }
    }
    match given {
        Value::Object(members) => Ok(members),
        Value::Null => Ok(Map::new()),
        _ => Err(Failure::field("arguments", "must be a JSON object")),
    }
}

fn parse(text: &str) -> Result<Value, String> {
    if crate::document::json_values(text.as_bytes()) > MAX_VALUES {
        return Err(format!("has more than {MAX_VALUES} values"));
    }
    serde_json::from_str(text).map_err(|error| format!("is not valid JSON: {error}"))
}

/// Repairs `arguments` in place. Returns the faults that the validator would not find: NUL characters, and
/// sizes past the limits above.
pub fn repair(arguments: &mut Value, schema: &Value) -> Vec<FieldFault> {
    let mut repairer = Repairer { root: schema, pointer: String::new(), faults: Vec::new(), values: 0 };
    repairer.value(arguments, schema, 0);
    repairer.faults
}

struct Repairer<'a> {
    root: &'a Value,
    pointer: String,
    faults: Vec<FieldFault>,
    values: usize,
}

impl<'a> Repairer<'a> {
    fn fault(&mut self, expected: impl Into<String>) {
        if self.faults.len() < 100 {
            self.faults.push(FieldFault { field: field_name(&self.pointer, ""), expected: expected.into() });
        }
    }

    /// Follows local references, and sees through `anyOf` of one schema and null.
    fn resolved(&self, mut schema: &'a Value) -> &'a Value {
        for _ in 0..8 {
            let target =
                schema["$ref"].as_str().and_then(|reference| self.root.pointer(reference.strip_prefix('#')?));
            let choices = schema["anyOf"].as_array().or(schema["oneOf"].as_array());
            let choices: Vec<_> =
                choices.into_iter().flatten().filter(|choice| choice["type"] != "null").collect();
            match (target, &choices[..]) {
                (Some(next), _) | (None, &[next]) => schema = next,
                _ => break,
            }
        }
        schema
    }

    fn value(&mut self, value: &mut Value, schema: &'a Value, depth: usize) {
        self.values += 1;
        if depth > MAX_DEPTH || self.values > MAX_VALUES {
            return self.fault(format!("is past the limit of {MAX_DEPTH} levels and {MAX_VALUES} values"));
        }
        let schema = self.resolved(schema);
        if let Some(converted) = convert(value, schema, self.resolved(&schema["items"])) {
            *value = converted;
        }
        match value {
            Value::String(text) if text.contains('\0') => self.fault("must hold no NUL character"),
            Value::String(text) if schema["maxLength"].is_null() && text.chars().count() > MAX_CHARS => {
                self.fault(format!("must have at most {MAX_CHARS} characters"));
            }
            Value::Array(items) => {
                for (index, item) in items.iter_mut().enumerate() {
                    self.child(
                        &index.to_string(),
                        item,
                        schema["prefixItems"].get(index).unwrap_or(&schema["items"]),
                        depth,
                    );
                }
            }
            Value::Object(members) => self.object(members, schema, depth),
            _ => {}
        }
    }

    fn object(&mut self, members: &mut Map<String, Value>, schema: &'a Value, depth: usize) {
        for (name, property) in schema["properties"].as_object().into_iter().flatten() {
            // Models send null for what they mean to leave out.
            if members.get(name).is_some_and(Value::is_null)
                && !types(property).is_empty()
                && !types(property).contains(&"null")
            {
                members.remove(name);
            }
            if let Some(default) = property.get("default").or(self.resolved(property).get("default")) {
                members.entry(name).or_insert_with(|| default.clone());
            }
        }
        for (name, member) in members {
            if name.contains('\0') {
                self.fault("must have no NUL character in a name");
            }
            let property =
                schema["properties"].get(name).or(schema.get("additionalProperties")).unwrap_or(&ANYTHING);
            self.child(name, member, property, depth);
        }
    }

    fn child(&mut self, name: &str, value: &mut Value, schema: &'a Value, depth: usize) {
        let length = self.pointer.len();
        self.pointer.extend(["/", &name.replace('~', "~0").replace('/', "~1")]);
        self.value(value, schema, depth + 1);
        self.pointer.truncate(length);
    }
}

fn types(schema: &Value) -> Vec<&str> {
    match &schema["type"] {
        Value::Array(names) => names.iter().filter_map(Value::as_str).collect(),
        name => name.as_str().into_iter().collect(),
    }
}

fn has_type(value: &Value, name: &str) -> bool {
    match value {
        Value::Null => name == "null",
        Value::Bool(_) => name == "boolean",
        Value::Number(number) => name == "number" || (name == "integer" && !number.is_f64()),
        Value::String(_) => name == "string",
        Value::Array(_) => name == "array",
        Value::Object(_) => name == "object",
    }
}

/// Converts a value that does not fit its schema, if there is exactly one way to read it that does.
fn convert(value: &Value, schema: &Value, items: &Value) -> Option<Value> {
    let readings: Vec<Value> = match (value, schema["enum"].as_array(), types(schema)) {
        (_, Some(options), _) if options.contains(value) => return None,
        (Value::String(text), Some(options), _) if options.iter().all(Value::is_string) => options
            .iter()
            .filter(|option| option.as_str().is_some_and(|option| option.eq_ignore_ascii_case(text.trim())))
            .cloned()
            .collect(),
        (_, _, wanted) if wanted.iter().any(|name| has_type(value, name)) => return None,
        (_, _, wanted) => wanted.iter().filter_map(|name| read_as(value, name, items)).collect(),
    };
    readings.first().filter(|first| readings.iter().all(|other| other == *first)).cloned()
}

/// Reads `value` as the JSON Schema type `name`. `items` is the schema of an array's items.
fn read_as(value: &Value, name: &str, items: &Value) -> Option<Value> {
    match (name, value, value.as_str().map(str::trim)) {
        ("integer", Value::Number(number), _) => exact_integer(number.as_f64()?),
        ("string", Value::Number(number), _) if !number.is_f64() => Some(number.to_string().into()),
        ("boolean", Value::Number(number), _) => {
            number.as_u64().filter(|number| *number < 2).map(|number| (number == 1).into())
        }
        ("integer" | "number", _, Some(text)) => {
            let number = Value::Number(text.strip_prefix('+').unwrap_or(text).parse().ok()?);
            if has_type(&number, name) { Some(number) } else { exact_integer(number.as_f64()?) }
        }
        ("boolean", _, Some(text)) if text.len() < 6 => match &*text.to_lowercase() {
            "true" | "yes" | "on" | "1" => Some(true.into()),
            "false" | "no" | "off" | "0" => Some(false.into()),
            _ => None,
        },
        ("object", _, Some(text)) => parse(text).ok().filter(Value::is_object),
        ("array", _, Some(text)) if text.starts_with('[') => parse(text).ok(),
        ("array", _, Some(text)) => {
            comma_list(text, types(items).iter().any(|name| matches!(*name, "integer" | "number")))
        }
        _ => None,
    }
}

fn exact_integer(number: f64) -> Option<Value> {
    // From about 2^53, a float no longer says which integer was meant.
    if number.fract() == 0.0 && number.abs() < 9e15 { Some(Value::from(number as i64)) } else { None }
}

/// Reads `a, b` as an array, unless it could mean something else.
fn comma_list(text: &str, of_numbers: bool) -> Option<Value> {
    if text.is_empty() {
        return Some(Value::Array(Vec::new()));
    }
    let parts: Vec<_> = text.split(',').take(MAX_VALUES + 1).collect();
    let digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    // `1,000` is one number or two.
    let is_grouped = of_numbers
        && parts.len() > 1
        && parts[0].len() <= 3
        && parts[1..].iter().all(|part| part.len() == 3 && digits(part));
    let is_plain = !text.contains(['"', '[', ']', '{', '}'])
        && !text.starts_with('\'')
        && parts.iter().all(|part| !part.trim().is_empty());
    if !is_plain || is_grouped {
        return None;
    }
    Some(parts.iter().map(|part| part.trim()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    fn repaired(schema: Value, value: Value) -> Value {
        let mut arguments = json!({ "x": value });
        assert_eq!(repair(&mut arguments, &json!({ "properties": { "x": schema } })), []);
        arguments["x"].take()
    }

    #[test]
    fn common_slips_are_repaired() {
        let numbers = json!({"type": "array", "items": {"type": "integer"}});
        for (schema, given, meant) in [
            (json!({"type": "integer"}), json!(" 5.0"), json!(5)),
            (json!({"anyOf": [{"type": "number"}, {"type": "null"}]}), json!("2.5"), json!(2.5)),
            (json!({"type": "boolean"}), json!("Yes"), json!(true)),
            (json!({"type": "string", "enum": ["GET"]}), json!("get"), json!("GET")),
            (json!({"type": "integer", "default": 3}), json!(null), json!(3)),
            (
                json!({"type": "object", "properties": {"n": {"type": "integer"}}}),
                json!(r#"{"n": "1"}"#),
                json!({"n": 1}),
            ),
            (numbers.clone(), json!("1, 2,3"), json!([1, 2, 3])),
            (numbers, json!(r#"["4"]"#), json!([4])),
        ] {
            assert_eq!(repaired(schema, given), meant);
        }
    }

    #[test]
    fn what_is_ambiguous_or_already_right_is_left_alone() {
        for (schema, given) in [
            (json!({"type": "integer"}), "5.5"),
            (json!({"type": "integer"}), "1,000"),
            (json!({"type": "integer"}), "010"),
            (json!({"type": "boolean"}), "maybe"),
            (json!({"type": ["boolean", "integer"]}), "1"),
            (json!({"type": "array", "items": {"type": "integer"}}), "1,000"),
            (json!({"type": "array"}), r#""a, b", c"#),
            (json!({"type": "array"}), "['a', 'b']"),
            (json!({"type": "string"}), " a; b | $c "),
        ] {
            assert_eq!(repaired(schema, given.into()), given);
        }
    }
}
