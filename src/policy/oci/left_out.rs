//! The names and entries of a profile that a policy has no use for, summed up in a few notes.

use crate::document::{closest, did_you_mean};
use crate::policy::syscalls::known_names;
use crate::policy::{Action, Rule};
use anyhow::{Result, bail};
use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

/// How many names a note gives of those that it counts.
const EXAMPLES: usize = 3;

#[derive(Deserialize)]
struct ForeignCalls {
    calls: BTreeSet<String>,
}

static FOREIGN: LazyLock<ForeignCalls> =
    LazyLock::new(|| toml::from_str(include_str!("foreign_calls.toml")).expect("the built-in list is valid"));

#[derive(Default)]
pub struct LeftOut {
    /// Whether the profile lists more than one architecture.
    pub has_other_architectures: bool,
    /// The calls of entries that are for other architectures, and calls that only those have.
    pub foreign_calls: BTreeSet<String>,
    /// The capabilities of entries that apply only to a process that has them.
    pub capabilities: BTreeSet<String>,
    /// Names of no architecture, each with the index of its entry and whether that entry forbids.
    unknown: BTreeSet<(String, usize, bool)>,
}

impl LeftOut {
    /// Records a name that is no call of x86_64 or aarch64.
    pub fn add_name(&mut self, name: &str, entry: usize, forbids: bool) {
        if FOREIGN.calls.contains(name) {
            self.foreign_calls.insert(name.to_owned());
        } else {
            self.unknown.insert((name.to_owned(), entry, forbids));
        }
    }

    /// A note for each misspelt name. It is an error if the mistake may let a call through.
    pub fn misspellings(&self, default: Action, rules: &BTreeMap<String, Rule>) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        for (name, entry, forbids) in &self.unknown {
            let hint = did_you_mean(name, known_names().iter().copied());
            let meant = closest(name, known_names().iter().copied()).and_then(|call| rules.get(call));
            if *forbids && (default == Action::Allow || meant.is_some_and(Rule::ever_allows)) {
                bail!(
                    "syscalls[{entry}]: no system call is named {name:?}{hint} The call that it was meant to \
                     forbid would be allowed, so correct or remove it",
                    hint = if hint.is_empty() { "." } else { &hint }
                );
            }
            notes.push(format!("no system call is named {name:?}, so it is left out{hint}"));
        }
        Ok(notes)
    }

    /// Notes on what changes nothing for a job.
    pub fn summary(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if !self.capabilities.is_empty() {
            let names: Vec<_> = self.capabilities.iter().map(String::as_str).collect();
            notes.push(format!(
                "a job has no capabilities, so the rules for {} are left out",
                names.join(", ")
            ));
        }
        if self.has_other_architectures || !self.foreign_calls.is_empty() {
            let mut note = "other architectures are left out".to_owned();
            if !self.foreign_calls.is_empty() {
                let examples: Vec<_> = self.foreign_calls.iter().take(EXAMPLES).map(String::as_str).collect();
                let count = self.foreign_calls.len();
                note += &format!(", with {count} of their calls, such as {}", examples.join(", "));
            }
            notes.push(note + "; a call through the 32-bit or x32 entry ends a job");
        }
        notes
    }
}
