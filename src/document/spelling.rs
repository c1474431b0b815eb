//! Tolerates letter case in names, and suggests the likely name for a misspelt one.

use serde::de::DeserializeOwned;

/// Reads a word in any letter case, for `deserialize_with`.
pub fn any_case<'de, D: serde::Deserializer<'de>, T: DeserializeOwned>(input: D) -> Result<T, D::Error> {
    let word = <String as serde::Deserialize>::deserialize(input)?.trim().to_lowercase();
    serde_json::from_value(word.into()).map_err(serde::de::Error::custom)
}

/// The known name that `name` is most likely a misspelling of.
pub fn closest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.get(..name.len().min(64))?.to_lowercase();
    let distances = known.into_iter().map(|other| (strsim::damerau_levenshtein(&name, other), other));
    distances.filter(|(distance, _)| *distance <= name.len().div_ceil(3)).min().map(|(_, other)| other)
}

/// Adds the likely name to serde's message about an unknown field or variant.
pub fn with_suggestion(message: &str) -> String {
    // serde quotes the unknown name first, and then the expected ones, each in backticks.
    let mut quoted_names = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown ")
        && let Some(unknown) = quoted_names.next()
        && let Some(likely) = closest(unknown, quoted_names)
    {
        return format!("{message}; did you mean `{likely}`?");
    }
    message.to_owned()
}

/// The end of an error message about an unknown `name`: `; did you mean "…"?`, or nothing if no known name is
/// close.
pub fn did_you_mean<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    match closest(name, known) {
        Some(likely) => format!("; did you mean {likely:?}?"),
        None => String::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misspelt_field_gets_a_suggestion() {
        let message = with_suggestion("unknown field `langauge`, expected one of `language`, `code`");
        assert!(message.ends_with("did you mean `language`?"));
    }
}
