//! A session's id, as an argument.

/// Refuses what would not stay one part of a URL's path.
pub fn parse(text: &str) -> Result<String, &'static str> {
    match text.trim() {
        "" | "." | ".." => Err("give a session's id; `cordon sessions list` shows them"),
        id => Ok(id.to_owned()),
    }
}
