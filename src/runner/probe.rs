//! Tries a runtime in a real cell.

use super::control::Control;
use super::execute::Cells;
use super::pack;
use crate::job::{Job, JobResult, Limits, Problem, Status, quoted};
use crate::runtime::Runtime;
use crate::settings::Settings;
use std::collections::HashMap;
use std::sync::Mutex;

/// Each runtime's version, by its root and name, asked for on first use.
#[derive(Default)]
pub struct Versions(Mutex<HashMap<(String, String), String>>);

impl Versions {
    pub async fn of(&self, cells: &Cells, runtime: &Runtime) -> Result<String, Problem> {
        let job = runtime.job("", limits(&cells.settings));
        let key = (job.root().to_owned(), runtime.name.clone());
        if let Some(known) = self.0.lock().expect("no holder panics").get(&key) {
            return Ok(known.clone());
        }
        let archive = pack::archive(&job, runtime, None, &runtime.version_command(&job.limits));
        let result = succeeded(cells.execute(&job, archive, None, &Control::default()).await?.result)?;
        let text = result.stdout + &result.stderr;
        let mut numbers = text.split(|c: char| !c.is_ascii_digit() && c != '.');
        let version =
            numbers.find(|word| word.trim_matches('.').contains('.')).unwrap_or("unknown").to_owned();
        self.0.lock().expect("no holder panics").insert(key, version.clone());
        Ok(version)
    }
}

/// Runs the daemon's own binary in the job's cell, and gives what it printed.
pub async fn run_own_program(cells: &Cells, job: &Job, argument: &str) -> Result<String, Problem> {
    let command = wire::command::encode(&cells.settings.own_program(job, argument), &job.env);
    let archive = pack::with_command(job, &command, &Default::default(), None);
    Ok(succeeded(cells.execute(job, archive, None, &Control::default()).await?.result)?.stdout)
}

pub fn limits(settings: &Settings) -> Limits {
    Limits { timeout_ms: 60_000, ..Limits::DEFAULT }.clamped(&settings.ceilings)
}

/// Every runtime's example program prints 42.
pub fn check_example(result: JobResult) -> Result<(), Problem> {
    match succeeded(result)?.stdout.trim() {
        "42" => Ok(()),
        other => Err(Problem::fault(format_args!("its example printed {}, not 42", quoted(other)))),
    }
}

fn succeeded(result: JobResult) -> Result<JobResult, Problem> {
    if result.status == Status::Ok {
        return Ok(result);
    }
    let ending =
        result.message.unwrap_or_else(|| format!("It exited with code {}.", result.exit_code.unwrap_or(-1)));
    Err(Problem::fault(format_args!("{ending} {}", result.stderr.trim().lines().last().unwrap_or_default())))
}
