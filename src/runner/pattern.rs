//! The regular expressions of runtime files.

use crate::job::Problem;
use regex::bytes::Regex;
use std::collections::HashMap;
use std::sync::{LazyLock, Mutex};

/// Compiled on first use. Patterns come only from runtime files, so there are few.
pub fn pattern(text: &str) -> Result<Regex, Problem> {
    static COMPILED: LazyLock<Mutex<HashMap<String, Regex>>> = LazyLock::new(Mutex::default);
    let mut compiled = COMPILED.lock().expect("no holder panics");
    if !compiled.contains_key(text) {
        let regex =
            Regex::new(text).map_err(|error| Problem::fault(format_args!("in a runtime file: {error}")))?;
        compiled.insert(text.to_owned(), regex);
    }
    Ok(compiled[text].clone())
}
