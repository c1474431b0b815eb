//! Printing to standard output and standard error.

/// Writes a line to stdout. A closed pipe, as in `cordon … | head`, is not an error.
pub fn print(text: impl std::fmt::Display) -> anyhow::Result<()> {
    use std::io::Write;
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// Writes a line to stderr, on which a job's own output may be too.
pub fn note(text: impl std::fmt::Display) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "cordon: {text}");
}

/// A path as it is safe to print.
pub fn shown(path: impl AsRef<std::path::Path>) -> String {
    crate::document::escape_for_terminal(&path.as_ref().to_string_lossy())
}
