//! A problem as JSON, in the form of RFC 9457. It is sent to clients, and stored as a queued job's result.

use crate::job::{Code, Problem};
use schemars::JsonSchema;
use serde::Serialize;

#[derive(Serialize, JsonSchema)]
pub struct ProblemBody {
    r#type: String,
    title: &'static str,
    status: u16,
    detail: String,
    code: Code,
    action: &'static str,
    retryable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<String>,
}

impl From<Problem> for ProblemBody {
    fn from(Problem { code, detail, retry_after, location, .. }: Problem) -> Self {
        Self {
            r#type: format!("urn:cordon:problem:{}", crate::job::name_of(&code)),
            title: code.title(),
            status: code.status(),
            detail,
            code,
            action: code.action(),
            retryable: code.retryable(),
            // Rounded up, so that waiting this long is enough.
            retry_after_ms: retry_after.map(|wait| (wait.as_micros().div_ceil(1000) as u64).max(1)),
            location: location.map(String::from),
        }
    }
}

/// Stands for the result of a job that was refused after its request had been accepted.
#[derive(Serialize, JsonSchema)]
pub struct Rejected {
    /// Always `rejected`.
    status: &'static str,
    message: String,
    problem: ProblemBody,
}

impl From<Problem> for Rejected {
    fn from(problem: Problem) -> Self {
        Self { status: "rejected", message: problem.detail.clone(), problem: problem.into() }
    }
}
