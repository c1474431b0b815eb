//! `cordon policy diff`

use super::context::{Context, EXIT_FINDINGS};
use crate::document::{Document, escape_for_terminal};
use crate::job::name_of;
use crate::policy::diff::{self, Change, Direction};
use crate::policy::syscalls::Arch;
use crate::policy::{Policy, Rule, describe, is_json, oci};
use anyhow::Result;
use serde_json::json;
use std::path::Path;

const LINE_WIDTH: usize = 100;
/// Details line up with the subject, after the direction.
const INDENT: &str = "         ";
/// How many changed conditions are shown for one call, on each side.
const MAX_ALTERNATIVES: usize = 12;

#[derive(clap::Args)]
pub struct Args {
    /// The policy before: a name, a file, or a seccomp profile in JSON
    a: String,
    /// The policy after, given in the same ways
    b: String,
    /// Exit with 1 if B allows anything that A does not
    #[arg(long)]
    fail_on_widening: bool,
}

pub fn main(context: &Context, args: &Args) -> Result<u8> {
    let before = open_or_import(context, &args.a)?;
    let after = open_or_import(context, &args.b)?;
    let changes = diff::changes(&before, &after);
    let widens = changes.iter().any(|change| change.direction == Direction::Widened);
    let lines = changes.iter().flat_map(|change| lines_of(change, &before, &after));
    context.show(&json!({ "widens": widens, "changes": changes }), lines)?;
    if changes.is_empty() && !context.json {
        eprintln!("no differences");
        if before.sha256() != after.sha256() {
            eprintln!(
                "note: the two SHA-256 differ, since the same is allowed through other conditions or paths"
            );
        }
    }
    Ok(if widens && args.fail_on_widening { EXIT_FINDINGS } else { 0 })
}

fn open_or_import(context: &Context, name: &str) -> Result<Policy> {
    if !context.set.means_file(name) {
        return context.open(name);
    }
    // Read once, since the file may be a pipe.
    let document = Document::read(Path::new(name))?;
    if !is_json(&document) {
        return Ok(context.set.of_file(&document)?);
    }
    let (policy, notes) = oci::import(&document, Arch::NATIVE, &context.set.get("default")?)?;
    for note in notes {
        eprintln!("note: importing {}: {note}", escape_for_terminal(name));
    }
    Ok(policy)
}

fn lines_of(change: &Change, before: &Policy, after: &Policy) -> Vec<String> {
    let subject = &change.subject;
    let heading =
        |old: &str, new: &str| format!("{:8} {subject}: {old} -> {new}", name_of(&change.direction));
    let old = before.rule(subject);
    let new = after.rule(subject);
    if old.allowed_when.is_empty() && new.allowed_when.is_empty() {
        return vec![heading(&change.before, &change.after)];
    }
    let mut lines = vec![heading(&outline(old), &outline(new))];
    if let Some(example) = &change.example {
        lines.extend(wrapped(&format!("for example {}", describe::call(subject, example))));
    }
    lines.extend(conditions_only_in(subject, old, new, '-'));
    lines.extend(conditions_only_in(subject, new, old, '+'));
    lines
}

fn outline(rule: &Rule) -> String {
    let otherwise = name_of(&rule.otherwise);
    if rule.allowed_when.is_empty() { otherwise } else { format!("conditional (else {otherwise})") }
}

/// The clauses that `rule` has and `other` lacks, each after `sign`.
fn conditions_only_in(call: &str, rule: &Rule, other: &Rule, sign: char) -> Vec<String> {
    let own = rule
        .allowed_when
        .iter()
        .filter(|clause| other.allowed_when.iter().all(|theirs| theirs.conditions != clause.conditions));
    let alternatives = describe::alternatives(call, own);
    let mut lines = Vec::new();
    for when in alternatives.iter().take(MAX_ALTERNATIVES) {
        lines.extend(wrapped(&format!("{sign} allow when {when}")));
    }
    if alternatives.len() > MAX_ALTERNATIVES {
        let more = alternatives.len() - MAX_ALTERNATIVES;
        lines.push(format!("{INDENT}{sign} and {more} more, which --json gives"));
    }
    lines
}

/// Breaks `text` at spaces into indented lines.
fn wrapped(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            None => lines.push(format!("{INDENT}{word}")),
            Some(line) if line.len() + 1 + word.len() <= LINE_WIDTH => *line += &format!(" {word}"),
            Some(_) => lines.push(format!("{INDENT}    {word}")),
        }
    }
    lines
}
