//! Looks at a package set from inside a cell.
//!
//! This is a process of its own, `cordon packages probe`, because starting a supervisor forks, and the command that
//! changes a set has a thread for its progress display. It reads a [`Request`] on stdin and prints a [`Report`].

use crate::cli::output::print_json;
use crate::cli::sandbox::without_daemon;
use crate::config::Config;
use crate::job::{DEFAULT_POLICY, Job, Limits, Status};
use crate::runner::{Control, Runner};
use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

/// Roomier than a job's defaults, since the trial asks whether a package works and not whether it is small.
const LIMITS: Limits =
    Limits { timeout_ms: 900_000, memory_mb: 2048, processes: 256, disk_mb: 256, ..Limits::DEFAULT };

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub language: String,
    /// `None` for the set in force.
    pub set: Option<PathBuf>,
    pub scope: Scope,
}

/// What to check. The scripts `probe.py` and `probe.js` read it too.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// The set's packages, and whatever the `changed` ones could affect.
    Survey { requested: BTreeSet<String>, changed: BTreeSet<String> },
    /// Checks from another set's report, to compare with it.
    Repeat { checks: Vec<String>, templates: bool },
}

/// Packages' code ran in the cell that wrote this, so its text is a stranger's.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// By a name for people, such as `import numpy`.
    pub checks: BTreeMap<String, Outcome>,
    /// For each requested package that has code to import, the checks of which one must pass.
    pub imports: BTreeMap<String, Vec<String>>,
    /// The package that each top-level module of the set belongs to.
    pub owners: BTreeMap<String, String>,
    /// The packages of the set that hide a module of the system.
    pub shadowing: BTreeSet<String>,
    /// Whether the change could affect what templates import.
    pub affects_templates: bool,
    /// Why each unusable template is so, by the names of its preload groups.
    pub unusable_templates: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub ok: bool,
    /// What it printed, on both streams.
    pub output: String,
}

pub fn main(mut config: Config) -> Result<()> {
    let request: Request = serde_json::from_reader(std::io::stdin()).context("cannot read the request")?;
    config.trial_set = request.set.clone();
    config.only_language = Some(request.language.clone());
    config.only_policy = Some(DEFAULT_POLICY.to_owned());
    // The script imports modules that the operator may forbid to jobs.
    for choice in config.runtime.values_mut() {
        choice.allowed_imports = None;
    }
    print_json(&without_daemon(config, async |runner| probe(&runner, &request).await)?)
}

async fn probe(runner: &Runner, Request { language, scope, .. }: &Request) -> Result<Report> {
    let settings = runner.settings();
    let runtime = settings.runtimes.get(language)?;
    let preloads = runtime.warm_command().and_then(|command| command.preload_groups).unwrap_or_default();
    let script = if language == "python" { include_str!("probe.py") } else { include_str!("probe.js") };
    let mut job = Job::new(language, script, LIMITS.clamped(&settings.ceilings));
    job.stdin = serde_json::to_vec(&serde_json::json!({ "scope": scope, "preloads": preloads.concat() }))?;
    let result = runner.run(&job, &Control::default()).await.map_err(|problem| anyhow!(problem.detail))?;
    if result.status != Status::Ok {
        let last_line = result.stderr.trim().lines().last().unwrap_or_default();
        bail!("the trial's job failed. {} {last_line}", result.message.unwrap_or_default());
    }
    // A package may print while the interpreter starts, so only the last line is the script's.
    let last_line = result.stdout.lines().last().unwrap_or_default();
    let mut report: Report = serde_json::from_str(last_line).context("the trial's job gave no report")?;
    if report.affects_templates {
        for template in runner.try_templates(runtime).await {
            let groups = settings.runtimes.preload_names(language, template.preloads).join(", ");
            report.unusable_templates.insert(groups, template.cause);
        }
    }
    Ok(report)
}
