//! Stand-ins for the layers' unit tests.

use super::admission::Next;
use super::caller::Caller;
use super::submission::Submission;
use crate::config::{Config, Tenant};
use crate::document::Document;
use crate::job::{Job, JobResult, Limits, Problem, RetryChoice, Status};
use std::sync::Arc;

/// A job of the first tenant in `config`.
pub fn submission(config: &str, user: Option<&str>, retry: Option<RetryChoice>) -> Submission {
    let config = Arc::new(Config::parse(Document::new("test", config)).unwrap());
    let tenant = config.tenants.first().cloned().unwrap_or_else(Tenant::default_admin);
    let caller = Caller { user: user.map(String::from), ..Caller::new(config, Arc::new(tenant)) };
    Submission::new(caller, Job::new("python", "", Limits::DEFAULT), retry, Default::default())
}

/// One attempt, which ends with `status` after 5 ms of CPU time. With no status, it is a sandbox fault.
pub fn attempt(submission: &Submission, status: Option<Status>) -> Next<'_, JobResult> {
    Box::pin(async move {
        let mut outcome = Err(Problem::fault("broken"));
        if let Some(status) = status {
            let mut result = JobResult::unstarted(String::new(), status, "");
            result.usage.cpu_ms = Some(5.0);
            outcome = Ok(result);
        }
        submission.count_attempt(&outcome, Default::default());
        outcome
    })
}
