//! Asks the daemon's state folder which builds are in use.

use crate::cli::reload::{LONGEST_WAIT, POLL_INTERVAL};
use crate::environment::report::{self, Report};
use crate::job::ChosenEnvironment;
use crate::state_file;
use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

/// If a daemon is running, this first waits until it has loaded `revision`, which was written at `asked`.
pub fn builds_in_use(state_dir: &Path, revision: &Path, asked: Duration) -> Result<BTreeSet<String>> {
    let mut in_use = BTreeSet::new();
    while is_running(state_dir)? {
        if let Ok(report) = state_file::read::<Report>(&state_dir.join(report::FILE)) {
            ensure!(report.version == report::VERSION, "it is another release of cordon; restart it");
            if report.revision.as_deref() == Some(revision) {
                in_use = report.in_use;
                break;
            } else if let Some((began, cause)) = report.refusal
                && began >= asked
            {
                bail!("it refused to reload: {}", wire::shortened(&cause));
            }
        }
        ensure!(wire::now() < asked + LONGEST_WAIT, "it has not answered in {LONGEST_WAIT:?}; see its log");
        std::thread::sleep(POLL_INTERVAL);
    }
    in_use.extend(builds_of_stored_sessions(state_dir)?);
    Ok(in_use)
}

/// A daemon keeps its state folder locked. Unlike its pid, that shows from another container too.
fn is_running(state_dir: &Path) -> Result<bool> {
    let folder = match File::open(state_dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        other => other.with_context(|| format!("cannot open {}", state_dir.display()))?,
    };
    match folder.try_lock_shared() {
        Ok(()) => Ok(false),
        Err(TryLockError::WouldBlock) => Ok(true),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

/// Sessions on disk outlast the daemon.
fn builds_of_stored_sessions(state_dir: &Path) -> Result<Vec<String>> {
    #[derive(Deserialize)]
    struct SessionRecord {
        environment: Option<ChosenEnvironment>,
    }
    let entries = match fs::read_dir(state_dir.join("sessions")) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        other => other?,
    };
    let mut builds = Vec::new();
    for entry in entries {
        let path = entry?.path();
        // One that cannot be read has just been deleted, or is served by no daemon either.
        if path.extension().is_some_and(|ending| ending == "json")
            && let Ok(SessionRecord { environment: Some(environment) }) = state_file::read(&path)
        {
            builds.push(environment.build);
        }
    }
    Ok(builds)
}
