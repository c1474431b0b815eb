//! Prints what a daemon sent. Much of it was written by tenants, so none of it may act on a terminal.

use crate::cli::output::print;
use crate::document::escape_for_terminal;
use anyhow::Result;
use serde_json::Value;

/// A string without its quotes, `-` for null, and anything else as JSON.
pub fn text_of(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => escape_for_terminal(text),
        other => escape_for_terminal(&other.to_string()),
    }
}

/// In ASCII, since JSON by itself escapes only some of the characters that a terminal acts on.
pub fn print_json(value: &Value) -> Result<()> {
    let mut ascii = String::new();
    for unit in serde_json::to_string_pretty(value)?.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..=b'~') => ascii.push(byte.into()),
            _ => ascii.push_str(&format!("\\u{unit:04x}")),
        }
    }
    print(ascii)
}

/// The cells must be safe to print, and the rows of one length.
pub fn print_table(rows: &[Vec<String>]) -> Result<()> {
    let width_of = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width_of).collect();
    for row in rows {
        let padded =
            |(cell, width): (&String, &usize)| format!("{cell}{}", " ".repeat(width - cell.chars().count()));
        print(row.iter().zip(&widths).map(padded).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}
