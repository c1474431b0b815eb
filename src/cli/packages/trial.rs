//! Tries a new package set in a cell, and compares whatever goes wrong with the set in force.

use super::probe::{Outcome, Report, Request, Scope};
use crate::document::escape_for_terminal;
use anyhow::{Context, Result, ensure};
use regex::Regex;
use std::collections::BTreeSet;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

/// How much of one line of a package's output is shown.
const MAX_CAUSE_CHARS: usize = 300;

pub struct Trial<'a> {
    pub language: &'a str,
    pub config: Option<&'a Path>,
    pub state_dir: Option<&'a Path>,
    /// The set in force.
    pub old: Option<PathBuf>,
}

pub enum Verdict {
    /// With what the added packages print when they are imported, which is no reason to refuse them.
    Passed {
        remarks: Vec<String>,
    },
    Failed(Vec<Failure>),
    /// No cell can be built here, for this reason.
    NotTried(String),
}

pub struct Failure {
    /// One line, safe to print.
    pub summary: String,
    /// The packages of the set that may be the cause, the likeliest first.
    pub suspects: Vec<String>,
    /// The host lacks a shared library, which an older release would need as well.
    pub lacks_library: bool,
}

impl Trial<'_> {
    /// `added` are the requested packages that must import, whether or not they did before.
    pub fn judge(&self, set: &Path, survey: Scope, added: &BTreeSet<String>) -> Verdict {
        let after = match self.probe(Some(set), survey) {
            Ok(report) => report,
            Err(error) => {
                let cause = escape_for_terminal(&format!("{error:#}"));
                return match self.probe(None, Scope::Repeat { checks: Vec::new(), templates: false }) {
                    Ok(_) => Verdict::Failed(vec![Failure::new(&Report::default(), "no job runs", &cause)]),
                    Err(_) => Verdict::NotTried(cause),
                };
            }
        };
        let mut failures = Vec::new();
        let mut reported = BTreeSet::new();
        let mut remarks = Vec::new();
        for (package, checks) in after.imports.iter().filter(|(package, _)| added.contains(*package)) {
            let outcomes: Vec<_> =
                checks.iter().filter_map(|check| after.checks.get_key_value(check)).collect();
            if let Some((check, outcome)) = outcomes.iter().find(|(_, outcome)| outcome.ok) {
                if let Some(message) = messages(&outcome.output).first() {
                    remarks.push(summary(&format!("`{check}` prints"), message));
                }
            } else if let Some((check, outcome)) = outcomes.first() {
                let mut failure = Failure::new(&after, &format!("`{check}` fails"), &outcome.output);
                failure.suspects.push(package.clone());
                failures.push(failure);
                reported.insert(*check);
            }
        }
        let doubtful = after.checks.iter().filter(|(check, outcome)| {
            !reported.contains(check) && (!outcome.ok || !outcome.output.is_empty())
        });
        failures.extend(self.regressions(&after, &doubtful.collect::<Vec<_>>()));
        if failures.is_empty() { Verdict::Passed { remarks } } else { Verdict::Failed(failures) }
    }

    /// Those of the `doubtful` checks, and of the unusable templates, that do better in the set in force.
    fn regressions(&self, after: &Report, doubtful: &[(&String, &Outcome)]) -> Vec<Failure> {
        let templates = !after.unusable_templates.is_empty();
        if doubtful.is_empty() && !templates {
            return Vec::new();
        }
        let checks = doubtful.iter().map(|(check, _)| (*check).clone()).collect();
        let before = match self.probe(None, Scope::Repeat { checks, templates }) {
            Ok(report) => report,
            // Nothing works in the set in force, so the new one breaks nothing.
            Err(_) if self.old.is_some() => return Vec::new(),
            Err(error) => return vec![Failure::new(after, "it cannot be compared", &format!("{error:#}"))],
        };
        let mut failures = Vec::new();
        for (check, outcome) in doubtful {
            let Some(earlier) = before.checks.get(*check).filter(|earlier| earlier.ok) else { continue };
            if !outcome.ok {
                failures.push(Failure::new(after, &format!("`{check}` worked, and fails"), &outcome.output));
            } else if let Some(message) = new_message(&earlier.output, &outcome.output) {
                let summary = summary(&format!("`{check}` gives a new warning"), message);
                failures.push(Failure { summary, ..Failure::new(after, check, &outcome.output) });
            }
        }
        for (groups, cause) in &after.unusable_templates {
            if !before.unusable_templates.contains_key(groups) {
                failures.push(Failure::new(
                    after,
                    &format!("the warm template [{groups}] worked, and fails"),
                    cause,
                ));
            }
        }
        failures
    }

    fn probe(&self, set: Option<&Path>, scope: Scope) -> Result<Report> {
        let request = Request { language: self.language.to_owned(), set: set.map(Path::to_owned), scope };
        let mut input = tempfile::tempfile()?;
        input.write_all(&serde_json::to_vec(&request)?)?;
        input.rewind()?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["packages", "probe"]).stdin(input);
        for (flag, path) in [("--config", self.config), ("--state-dir", self.state_dir)] {
            if let Some(path) = path {
                command.arg(flag).arg(path);
            }
        }
        let output = command.output().context("cannot start the trial")?;
        let errors = String::from_utf8_lossy(&output.stderr);
        let cause = errors.rsplit_once("cordon: ").map_or(&*errors, |(_, cause)| cause);
        ensure!(output.status.success(), "{}", cause.split_whitespace().collect::<Vec<_>>().join(" "));
        serde_json::from_slice(&output.stdout).context("cannot read the trial's report")
    }
}

impl Failure {
    fn new(report: &Report, what: &str, output: &str) -> Self {
        static MODULE_IN_SET: LazyLock<Regex> = LazyLock::new(|| {
            Regex::new(r"(?-u)(?:/packages/python/|/node_modules/)(@[\w.-]+/[\w.-]+|[\w-]+)")
                .expect("the pattern is valid")
        });
        let owner = |module: &str| report.owners.get(module).cloned();
        // The innermost frame of a Python traceback comes last.
        let mut suspects: Vec<_> =
            MODULE_IN_SET.captures_iter(output).filter_map(|path| owner(&path[1])).collect();
        suspects.reverse();
        let is_separator = |c: char| !c.is_alphanumeric() && c != '_';
        suspects.extend(what.split(is_separator).chain(output.split(is_separator)).filter_map(owner));
        if suspects.is_empty() {
            suspects.extend(report.shadowing.iter().cloned());
        }
        let lines = messages(output);
        let cause = lines.iter().rfind(|line| line.contains("Error")).or(lines.last());
        Self {
            summary: summary(what, cause.unwrap_or(&"it printed nothing")),
            suspects,
            lacks_library: output.contains("cannot open shared object file"),
        }
    }
}

fn summary(what: &str, cause: &str) -> String {
    escape_for_terminal(&format!("{what}: {}", cause.chars().take(MAX_CAUSE_CHARS).collect::<String>()))
}

/// The lines of `output` that say something, without the source lines that a warning or traceback quotes, and
/// without a warning's file and line number.
fn messages(output: &str) -> Vec<&str> {
    static LOCATION: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"^\S+:\d+: ").expect("the pattern is valid"));
    let lines = output.lines().filter(|line| !line.is_empty() && !line.starts_with(' '));
    lines.map(|line| &line[LOCATION.find(line).map_or(0, |location| location.end())..]).collect()
}

/// The first message of `after` that `before` lacks. Numbers are ignored, since versions and pids differ.
fn new_message<'a>(before: &str, after: &'a str) -> Option<&'a str> {
    let words = |message: &str| message.replace(|c: char| c.is_ascii_digit(), "");
    let known: BTreeSet<_> = messages(before).into_iter().map(words).collect();
    messages(after).into_iter().find(|message| !known.contains(&words(message)))
}
