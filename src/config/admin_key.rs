//! The key of the one tenant that a daemon has when its configuration names none.

pub const KEY_VARIABLE: &str = "CORDON_API_KEY";
/// An admin key with fewer characters gets a warning.
const MIN_KEY_CHARS: usize = 16;

/// `source` says where the key came from. The warning tells nothing of the key itself.
pub fn short_key_warning(key: &str, source: &str) -> Option<String> {
    if key.trim().chars().count() >= MIN_KEY_CHARS {
        return None;
    }
    Some(format!(
        "the admin key in {source} is short enough to guess; use {MIN_KEY_CHARS} characters or more, as from `cordon key new`"
    ))
}
