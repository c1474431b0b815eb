//! `cordon audit show`

use super::filter::Filter;
use super::location::Location;
use crate::audit::LogFiles;
use crate::cli::output::print;
use crate::document::{escape_for_terminal, escape_json_for_terminal};
use anyhow::{Result, ensure};
use serde_json::{Map, Value};
use std::io::{BufRead, BufReader};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    location: Location,
    #[command(flatten)]
    filter: Filter,
    /// Print the JSON lines themselves
    #[arg(long)]
    json: bool,
}

pub fn main(args: &Args) -> Result<()> {
    let mut has_printed = false;
    for (path, file) in args.location.log()?.open()? {
        let name = escape_for_terminal(&path.display().to_string());
        for (number, bytes) in (1u64..).zip(BufReader::new(file).split(b'\n')) {
            let bytes = bytes?;
            ensure!(number > 1 || !LogFiles::is_utf16(&bytes), "{name} is in UTF-16; save it as UTF-8");
            let text = String::from_utf8_lossy(&bytes);
            let line = text.trim_start_matches('\u{FEFF}').trim_ascii();
            match serde_json::from_str::<Map<String, Value>>(line) {
                Ok(entry) if args.filter.matches(&entry) => {
                    has_printed = true;
                    if args.json {
                        print(escape_json_for_terminal(line))?;
                    } else {
                        print(summary(entry))?;
                    }
                }
                Ok(_) => {}
                Err(_) => eprintln!("{name}:{number}: skipped a line that is no audit entry"),
            }
        }
    }
    if !has_printed {
        eprintln!("no entry matches");
    }
    Ok(())
}

/// An entry as one line of text, in which a caller's text cannot act on a terminal.
fn summary(mut entry: Map<String, Value>) -> String {
    let mut words = Vec::new();
    for name in ["seq", "time", "event"] {
        words.push(entry.remove(name).unwrap_or_default().to_string().replace('"', ""));
    }
    for (name, value) in &entry {
        if !["v", "prev", "hash"].contains(&name.as_str()) && !value.is_null() {
            words.push(format!("{name}={value}"));
        }
    }
    escape_for_terminal(&words.join(" "))
}
