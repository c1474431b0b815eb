//! `cordon audit verify`

use super::location::Location;
use crate::audit::{self, Expectations, PublicKey, Verdict, is_sha256};
use crate::cli::output::print;
use crate::document::{escape_for_terminal, escape_json_for_terminal};
use anyhow::Result;
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    location: Location,
    /// Also fail unless this public key, from `cordon audit key`, signed the checkpoints
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Also fail unless the log holds the entry with this hash. It can be repeated
    #[arg(long, value_name = "HASH", value_parser = parse_hash)]
    expect: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn parse_hash(text: &str) -> Result<String, String> {
    let hash = text.trim_start_matches('\u{FEFF}').trim().to_ascii_lowercase();
    if is_sha256(&hash) { Ok(hash) } else { Err("give all 64 hex digits of an entry's `hash`".to_owned()) }
}

pub fn main(args: &Args) -> Result<u8> {
    let outcome = verify(args);
    let is_intact = outcome.as_ref().is_ok_and(|verdict| verdict.faults.is_empty());
    if args.json {
        print_as_json(outcome)?;
    } else {
        print_as_text(&outcome?)?;
    }
    Ok(u8::from(!is_intact))
}

fn verify(args: &Args) -> Result<Verdict> {
    let key = args.key.as_deref().map(PublicKey::read).transpose()?;
    audit::verify(&args.location.log()?, &Expectations { key, hashes: args.expect.clone() })
}

fn print_as_json(outcome: Result<Verdict>) -> Result<()> {
    let (mut report, first_fault) = match outcome {
        Ok(verdict) => (json!(verdict), verdict.faults.first().cloned()),
        Err(error) => (json!({ "faults": [format!("{error:#}")] }), Some(format!("{error:#}"))),
    };
    report["ok"] = first_fault.is_none().into();
    if let Some(fault) = first_fault {
        report["error"] = fault.into();
    }
    for line in serde_json::to_string_pretty(&report)?.lines() {
        print(escape_json_for_terminal(line))?;
    }
    Ok(())
}

fn print_as_text(verdict: &Verdict) -> Result<()> {
    let Verdict { first, last, last_hash, signed, faults, notes } = verdict;
    for note in notes {
        print(format_args!("note: {}", escape_for_terminal(note)))?;
    }
    for fault in faults {
        eprintln!("cordon: {}", escape_for_terminal(fault));
    }
    if !faults.is_empty() {
        return Ok(());
    }
    if let Some(signed) = signed {
        let time = escape_for_terminal(&signed.time);
        print(format_args!("signed: up to entry {}, by checkpoint {} at {time}", signed.seq, signed.number))?;
    }
    print(format_args!("ok: entries {first} to {last} are intact; the last hash is {last_hash}"))
}
