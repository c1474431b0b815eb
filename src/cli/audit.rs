//! `cordon audit`

use super::output::{print, print_json};
use crate::audit;
use crate::config::Server;
use anyhow::{Context, Result};
use serde_json::{Map, Value, json};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Find an edited or removed line
    #[command(
        after_help = "It cannot find a rewrite of all later lines and audit.head by someone who can write the state \
                            folder. To find that, keep the last hash somewhere else."
    )]
    Verify(Args),
    /// Print the log, oldest line first
    Show(Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// The daemon's state folder
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn main(command: Command) -> Result<u8> {
    let (Command::Verify(args) | Command::Show(args)) = &command;
    let folder = Server { state_dir: args.state_dir.clone(), ..Server::default() }.state_dir()?;
    match command {
        Command::Verify(args) => verify(&folder, args.json),
        Command::Show(args) => show(&folder, args.json).map(|()| 0),
    }
}

fn verify(folder: &Path, json: bool) -> Result<u8> {
    let outcome = audit::verify(folder);
    if json {
        let mut report = match &outcome {
            Ok(verified) => json!(verified),
            Err(error) => json!({ "error": format!("{error:#}") }),
        };
        report["ok"] = outcome.is_ok().into();
        print_json(&report)?;
        return Ok(u8::from(outcome.is_err()));
    }
    let found = outcome?;
    for note in &found.notes {
        print(format_args!("note: {note}"))?;
    }
    print(format_args!(
        "ok: entries {} to {} are intact; the last hash is {}",
        found.first, found.last, found.last_hash
    ))?;
    Ok(0)
}

fn show(folder: &Path, json: bool) -> Result<()> {
    for path in audit::files(folder)? {
        let file = File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        for (number, line) in (1..).zip(BufReader::new(file).split(b'\n')) {
            let line = line?;
            match serde_json::from_slice::<Map<String, Value>>(&line) {
                Ok(_) if json => print(String::from_utf8_lossy(&line))?,
                Ok(entry) => print(summary(entry))?,
                Err(_) => eprintln!("{}:{number}: skipped a line that is no audit entry", path.display()),
            }
        }
    }
    Ok(())
}

/// An entry as one line of text. Control characters are escaped, so that a caller's text cannot act on a terminal.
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
    let escape = |c: char| if c.is_control() { c.escape_unicode().to_string() } else { c.to_string() };
    words.join(" ").chars().map(escape).collect()
}
