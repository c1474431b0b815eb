//! Refuses, before anything is counted, a job that this daemon could not run.

use super::{entry, pack, warm};
use crate::job::{Job, Problem, quoted};
use crate::settings::Settings;

/// Also gives the job's language and policy their proper names.
pub fn job(settings: &Settings, job: &mut Job) -> Result<(), Problem> {
    let runtime = settings.runtime_of(job)?;
    job.language.clone_from(&runtime.name);
    runtime.check_extra_args(job)?;
    let Some(policy) = settings.policies.iter().find(|name| name.eq_ignore_ascii_case(&job.policy)) else {
        let known = settings.policies.join(", ");
        return Err(Problem::invalid(
            "policy",
            format!("{} is unknown; the policies are {known}", quoted(&job.policy)),
        ));
    };
    job.policy.clone_from(policy);
    if settings.fork_only.contains(policy) {
        warm::require_fork(job, runtime)?;
    }
    if runtime.runs_own_program() && !settings.execute_work.contains(policy) {
        return Err(Problem::invalid(
            "policy",
            format!("{policy} does not let /work be executed, which {} needs", runtime.name),
        ));
    }
    if !job.network.is_empty() && !settings.has_net_namespaces() {
        return Err(Problem::invalid(
            "network",
            "this daemon runs without net namespaces, so it has no proxy",
        ));
    }
    job.check_files(&entry::likely_file(job, &runtime.definition)?, pack::page_bytes())
}

/// As [`job`], for a session's cell.
pub fn session(settings: &Settings, job: &mut Job) -> Result<(), Problem> {
    self::job(settings, job)?;
    let able: Vec<_> = settings
        .runtimes_in(job.root())?
        .found
        .iter()
        .filter(|runtime| runtime.definition.session.is_some())
        .map(|runtime| &*runtime.name)
        .collect();
    if !able.contains(&&*job.language) {
        Err(Problem::invalid(
            "language",
            format!("{} has no sessions; these have: {}", job.language, able.join(", ")),
        ))
    } else if settings.fork_only.contains(&job.policy) {
        Err(Problem::invalid(
            "policy",
            format!("{} lets no file be opened, which a session needs", job.policy),
        ))
    } else {
        Ok(())
    }
}
