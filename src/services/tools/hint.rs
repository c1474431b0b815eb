//! Tells a model that wrote Python as for a notebook, and gave `run_code` no session, why it saw nothing.
//!
//! A plain job does not report what it would have displayed, so this goes by the code's text.

use crate::job::{JobResult, Status};
use regex::Regex;
use std::sync::LazyLock;

const PLOT: &str =
    "No plot was returned, since this call has no `session`. Give one, or save the plot as a PNG file.";
const VALUE: &str =
    "The last expression's value is returned only in a session. Give a `session`, or print the value.";

static DRAWS: LazyLock<Regex> = LazyLock::new(|| pattern(r"\b(plt|pyplot|sns)\.\w+\(|\.(plot|hist)[.(]"));
/// A line that is indented, ends a longer statement, or begins with a keyword or an assignment, or whose value is
/// usually `None`.
static HAS_NO_VALUE: LazyLock<Regex> = LazyLock::new(|| {
    pattern(
        r#"(?x) ^[\s)\]}] | ^(\"\"\"|''') | ; | \b(print|write|exit|main|sleep|close|savefig)\(
        | ^(import|from|def|class|if|for|while|with|try|pass|del|raise|assert|global)\b
        | ^[^(]*[^=!<>(]=[^=]"#,
    )
});

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the built-in pattern is valid")
}

pub fn for_dropped(code: &str, ran: &JobResult) -> Option<&'static str> {
    if ran.status != Status::Ok {
        return None;
    }
    if DRAWS.is_match(code) && !code.contains("savefig") {
        return Some(PLOT);
    }
    let last_line = code.lines().rfind(|line| !line.trim().is_empty() && !line.starts_with('#'))?;
    // A call at the end of a script that gave output has probably done what it was for.
    let has_output = !ran.stdout.is_empty() || !ran.files.is_empty();
    if HAS_NO_VALUE.is_match(last_line) || (has_output && last_line.contains('(')) {
        None
    } else {
        Some(VALUE)
    }
}
