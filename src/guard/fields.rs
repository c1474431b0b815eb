//! Masks JSON fields that are named like secrets.

use serde_json::Value;

/// The name of the rule that masks a value for its field's name.
pub(super) const SECRET_FIELD: &str = "secret_field";
const MASK: &str = "****";
/// A shorter secret is masked whole, since its last four characters would give away too much of it.
const MIN_CHARS_TO_SHOW_END: usize = 12;
/// A field is a secret if the last word of its name ends in one of these.
const SECRET_ENDINGS: [&str; 14] = [
    "password",
    "passwd",
    "passphrase",
    "pwd",
    "secret",
    "token",
    "credential",
    "credentials",
    "authorization",
    "cookie",
    "apikey",
    "accesskey",
    "secretkey",
    "privatekey",
];
const SECRET_PLURALS: [&str; 4] = ["passwords", "secrets", "tokens", "cookies"];
/// After one of these words, `key` or `token` does not mean a secret.
const HARMLESS: [&str; 16] = [
    "public",
    "primary",
    "foreign",
    "sort",
    "partition",
    "cache",
    "idempotency",
    "object",
    "issue",
    "project",
    "page",
    "next",
    "continuation",
    "eos",
    "bos",
    "pad",
];

/// The mask, with the last four characters of a long value.
pub fn masked(secret: &str) -> String {
    let count = secret.chars().count();
    let kept = secret.chars().skip(if count >= MIN_CHARS_TO_SHOW_END { count - 4 } else { count });
    MASK.chars().chain(kept).collect()
}

/// Splits a name such as `clientSecret`, `X-API-Key` or `db_password2` into lower-case words.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut previous = ' ';
    for letter in name.chars() {
        if previous.is_lowercase() && letter.is_uppercase() {
            spaced.push(' ');
        }
        spaced.extend(letter.to_lowercase());
        previous = letter;
    }
    spaced
        .split(|letter: char| !letter.is_alphabetic())
        .filter(|word| !word.is_empty())
        .map(String::from)
        .collect()
}

/// Whether a field of this name and value holds a secret.
pub fn is_secret(name: &str, value: &Value) -> bool {
    let words = words(name);
    let Some((last, before)) = words.split_last() else { return false };
    if matches!(value, Value::Null | Value::Bool(_))
        || (matches!(&**last, "key" | "token")
            && before.last().is_some_and(|word| HARMLESS.contains(&&**word)))
    {
        return false;
    }
    match &**last {
        // Alone, these usually label something, as in `{"key": "colour", "value": "red"}`.
        "key" | "keys" if before.is_empty() => value.as_str().is_some_and(|text| {
            text.len() >= 8 && !text.contains([' ', '/']) && text.contains(|c: char| c.is_ascii_digit())
        }),
        "key" | "keys" => true,
        // `max_tokens` is a count.
        plural if SECRET_PLURALS.contains(&plural) => !value.is_number(),
        "hash" | "value" | "string" | "confirm" | "confirmation" => {
            before.last().is_some_and(|word| matches!(&**word, "password" | "secret" | "token"))
        }
        last => {
            SECRET_ENDINGS.iter().any(|ending| last.ends_with(ending))
                || ["密码", "口令", "密钥", "令牌"].iter().any(|ending| last.ends_with(ending))
        }
    }
}

/// Masks at any depth, and gives a JSON pointer to each field that it masked.
pub fn mask_fields(value: &mut Value) -> Vec<String> {
    let mut found = Vec::new();
    walk(value, &mut String::new(), &mut found);
    found
}

/// One segment of a JSON Pointer (RFC 6901), with its leading slash.
pub(super) fn pointer_segment(name: &str) -> String {
    format!("/{}", name.replace('~', "~0").replace('/', "~1"))
}

fn walk(value: &mut Value, pointer: &mut String, found: &mut Vec<String>) {
    let children: Vec<(String, &mut Value)> = match value {
        Value::Object(members) => members.iter_mut().map(|(name, member)| (name.clone(), member)).collect(),
        Value::Array(items) => items
            .iter_mut()
            .enumerate()
            .filter(|(_, item)| item.is_object() || item.is_array())
            .map(|(index, item)| (index.to_string(), item))
            .collect(),
        _ => return,
    };
    for (name, child) in children {
        let length = pointer.len();
        pointer.push_str(&pointer_segment(&name));
        if is_secret(&name, child) {
            each_scalar(child, &mut |scalar| {
                *scalar = masked(&scalar.as_str().map_or_else(|| scalar.to_string(), String::from)).into()
            });
            // Long names under many fields could make the pointers far larger than the input.
            found.push(pointer.chars().take(256).collect());
        } else {
            walk(child, pointer, found);
        }
        pointer.truncate(length);
    }
}

/// Visits every string and number.
pub fn each_scalar(value: &mut Value, visit: &mut impl FnMut(&mut Value)) {
    match value {
        Value::Object(members) => {
            for member in members.values_mut() {
                each_scalar(member, visit);
            }
        }
        Value::Array(items) => {
            for item in items {
                each_scalar(item, visit);
            }
        }
        Value::String(_) | Value::Number(_) => visit(value),
        Value::Null | Value::Bool(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn secrets_are_masked_at_any_depth_and_other_fields_stay() {
        let plain = json!({"max_tokens": 5, "key": "colour", "monkey": "x", "keyboard": "x", "next_page_token": "x", "token_count": 3, "has_password": true});
        let mut value = json!({"a": [{"X-API-Key": "abcdefgh12345678", "dbPassword": 1234, "credentials": {"id": "short"}}], "plain": plain});
        assert_eq!(mask_fields(&mut value).len(), 3);
        assert_eq!(
            value,
            json!({"a": [{"X-API-Key": "****5678", "dbPassword": "****", "credentials": {"id": "****"}}], "plain": plain})
        );
    }
}
