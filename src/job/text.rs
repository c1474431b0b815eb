//! Small helpers for identifiers and messages.

/// A random identifier of `bytes` bytes, in hex.
pub fn random_hex(bytes: usize) -> String {
    let mut random = vec![0; bytes];
    getrandom::fill(&mut random).expect("getrandom cannot fail once the kernel has booted");
    hex::encode(random)
}

/// A new API key.
pub fn new_key() -> String {
    format!("cordon_{}", random_hex(32))
}

/// The name that a plain enum's value has in JSON.
pub fn name_of(value: &impl serde::Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|name| Some(name.as_str()?.to_owned())).unwrap_or_default()
}

/// A caller's text, quoted and shortened so that it is safe in a message.
pub fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
