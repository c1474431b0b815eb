//! Fills in the tools' descriptions for one caller: what is installed, and the limits.

use super::settings;
use crate::job::{Limits, Problem};
use crate::layers::Caller;
use crate::runner::{Control, Runner};
use crate::runtime::{DEFAULT_LANGUAGE, Runtimes, SHELL};
use crate::services::environments::default_runtimes;
use crate::services::tools::conversation::Conversation;
use crate::tools::{ListedTool, Tool, WorkspaceTool};
use serde::Deserialize;
use std::collections::HashMap;
use std::sync::Arc;
use tokio::sync::Mutex;

const PROBE: &str = include_str!("installed.py");
const PROBE_TIMEOUT_MS: u64 = 10_000;
const MOST_NAMES: usize = 30;

/// What [`PROBE`] prints.
#[derive(Clone, Default, Deserialize)]
struct Installed {
    version: String,
    packages: Vec<String>,
    programs: Vec<String>,
}

/// What was found in each environment, by its name, with the generation of the settings that it was found under.
#[derive(Default)]
pub struct Inventory(Mutex<HashMap<Option<String>, (u64, Installed)>>);

impl Inventory {
    pub async fn list(
        &self,
        runner: &Runner,
        caller: &Caller,
        conversation: &Conversation,
        mut tools: Vec<Arc<Tool>>,
    ) -> Result<Vec<ListedTool>, Problem> {
        let host = runner.settings();
        let runtimes = default_runtimes(&host, caller)?;
        let has_processes = host.with_agent.contains(&settings::policy(caller));
        tools.retain(|tool| match tool.in_workspace() {
            Some(WorkspaceTool::Python) => may_run(caller, runtimes, DEFAULT_LANGUAGE),
            Some(WorkspaceTool::Shell) => has_processes && may_run(caller, runtimes, SHELL),
            _ => true,
        });
        tools.sort_by_key(|tool| tool.in_workspace().map(|which| which as u8));
        if tools.is_empty() {
            return Ok(Vec::new());
        }

        let installed = self.installed(runner, caller, runtimes).await;
        let placeholders = placeholders(caller, &installed);
        let mut listed: Vec<_> = tools.into_iter().map(ListedTool::as_defined).collect();
        for ListedTool { description, parameters, .. } in &mut listed {
            for (placeholder, text) in &placeholders {
                *description = description.replace(placeholder, text);
            }
            if conversation.workspace().is_some()
                && let Some(properties) = parameters["properties"].as_object_mut()
            {
                properties.retain(|name, _| name != "session");
            }
        }
        Ok(listed)
    }

    /// Empty where Python is missing or fails, and then asked again the next time.
    async fn installed(&self, runner: &Runner, caller: &Caller, runtimes: &Runtimes) -> Installed {
        let (environment, generation) = (caller.tenant.default_environment(), runner.settings().generation);
        let mut known = self.0.lock().await;
        if let Some((found_under, installed)) = known.get(&environment)
            && *found_under == generation
        {
            return installed.clone();
        }
        let Some(installed) = probe(runner, runtimes).await else { return Installed::default() };
        known.insert(environment, (generation, installed.clone()));
        installed
    }
}

/// Only a cell sees the host's packages and the added ones as a session does.
async fn probe(runner: &Runner, runtimes: &Runtimes) -> Option<Installed> {
    let limits =
        Limits { timeout_ms: PROBE_TIMEOUT_MS, ..Limits::DEFAULT }.clamped(&runner.settings().ceilings);
    let job = runtimes.get(DEFAULT_LANGUAGE).ok()?.job(PROBE, limits);
    let ran = runner.run(&job, &Control::default()).await.ok()?;
    let mut installed: Installed = serde_json::from_str(&ran.stdout).ok()?;
    for name in runtimes.python_packages().keys() {
        if !installed.packages.contains(name) {
            installed.packages.push(name.clone());
        }
    }
    Some(installed)
}

fn may_run(caller: &Caller, runtimes: &Runtimes, language: &str) -> bool {
    let is_allowed = match &caller.tenant.languages {
        Some(names) => names.iter().any(|name| runtimes.name_of(name.get_ref()) == Some(language)),
        None => true,
    };
    is_allowed && runtimes.get(language).is_ok()
}

fn placeholders(caller: &Caller, installed: &Installed) -> [(&'static str, String); 5] {
    let Installed { version, packages, programs } = installed;
    let packages = match &packages[..] {
        _ if version.is_empty() => String::new(),
        [] => format!("It is Python {version}. "),
        names => format!("Python {version} has {}. ", some_of(names)),
    };
    let programs =
        if programs.is_empty() { String::new() } else { format!("It has {}. ", some_of(programs)) };
    let Limits { timeout_ms, memory_mb, disk_mb, .. } = settings::limits(caller);
    let seconds = timeout_ms as f64 / 1000.0;
    let hosts: Vec<_> = caller.tenant.egress.iter().map(ToString::to_string).collect();
    let network = if hosts.is_empty() {
        "There is no network.".to_owned()
    } else {
        format!("The network reaches only {}.", some_of(&hosts))
    };
    [
        ("{folder}", settings::working_folder(caller)),
        ("{packages}", packages),
        ("{programs}", programs),
        (
            "{limits}",
            format!("Limits: {seconds} s a call, {memory_mb} MiB of memory, {disk_mb} MiB of files."),
        ),
        ("{network}", network),
    ]
}

fn some_of(names: &[String]) -> String {
    match names.split_at_checked(MOST_NAMES) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
