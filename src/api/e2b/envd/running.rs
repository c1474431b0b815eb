//! The processes that run in a sandbox, and how a request picks one. envd forgets a process when it exits.

use crate::api::e2b::sandbox::Sandbox;
use crate::job::{Code, Problem, quoted};
use crate::services::sessions::ProcessView;
use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// Of all the notes in one listing.
const MAX_LISTED_BYTES: usize = 16 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Config {
    pub cmd: String,
    pub args: Vec<String>,
    pub envs: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cwd: Option<String>,
}

/// What a process was started with. The session keeps it beside the process.
#[derive(Serialize, Deserialize)]
pub struct Note {
    pub config: Config,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Selector {
    Pid(i64),
    Tag(String),
}

/// A request that only names a process.
#[derive(Deserialize)]
pub struct Selection {
    pub process: Selector,
}

async fn running(Sandbox { sessions, caller, open, .. }: &Sandbox) -> Result<Vec<ProcessView>, Problem> {
    let mut processes = sessions.processes(caller, open).await?;
    processes.retain(ProcessView::is_running);
    Ok(processes)
}

/// With its size. A process that another API started has none, and its command line stands in.
async fn note_of(sandbox: &Sandbox, process: &ProcessView) -> Result<(Note, usize), Problem> {
    let text =
        sandbox.sessions.process_note(&sandbox.caller, &sandbox.open, process.pid).await?.unwrap_or_default();
    let note = serde_json::from_str(&text).unwrap_or_else(|_| Note {
        config: Config { cmd: process.command.clone(), ..Config::default() },
        tag: None,
    });
    Ok((note, text.len()))
}

pub async fn list(sandbox: Sandbox) -> Result<Json<Value>, Problem> {
    let (mut processes, mut total_bytes) = (Vec::new(), 0);
    for process in running(&sandbox).await? {
        let (note, bytes) = note_of(&sandbox, &process).await?;
        total_bytes += bytes;
        if total_bytes > MAX_LISTED_BYTES {
            let why =
                format!("their commands and variables have more than {MAX_LISTED_BYTES} bytes; end some");
            return Err(Problem::too_large("processes", why));
        }
        let mut listed = json!(note);
        listed["pid"] = process.pid.into();
        processes.push(listed);
    }
    Ok(Json(json!({ "processes": processes })))
}

impl Selector {
    pub async fn find(&self, sandbox: &Sandbox) -> Result<ProcessView, Problem> {
        for process in running(sandbox).await? {
            let is_match = match self {
                Self::Pid(pid) => i64::from(process.pid) == *pid,
                Self::Tag(tag) => note_of(sandbox, &process).await?.0.tag.as_ref() == Some(tag),
            };
            if is_match {
                return Ok(process);
            }
        }
        let name = match self {
            Self::Pid(pid) => format!("pid {pid}"),
            Self::Tag(tag) => format!("tag {}", quoted(tag)),
        };
        Err(Problem::new(Code::NotFound, format!("process with {name} not found")))
    }

    /// A session has one code for a process that has just exited and for one that lacks a stdin or a terminal.
    /// This tells them apart.
    pub async fn explain(&self, sandbox: &Sandbox, outcome: Result<(), Problem>) -> Result<(), Problem> {
        match outcome {
            Err(problem) if problem.code == Code::Conflict => {
                self.find(sandbox).await?;
                Err(Problem::new(Code::Invalid, problem.detail))
            }
            other => other,
        }
    }
}
