//! Results and problems as HTTP replies. Problems follow RFC 9457.

use crate::job::{Code, JobResult, Problem, Status, Usage};
use crate::layers::{Outcome, RateReport, Submission};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::Serialize;
use std::time::Duration;

pub const PROBLEM_TYPE: &str = "application/problem+json";

/// Marks a response as a refusal, for the audit log. A sandbox fault is a run there, not a refusal.
#[derive(Clone)]
pub struct Refused {
    pub code: Code,
    pub user: Option<String>,
}

/// Marks a response that an idempotency key must not keep.
#[derive(Clone)]
pub struct Provisional;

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
    retry_after_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    location: Option<String>,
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

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let (code, body) = (self.code, ProblemBody::from(self.clone()));
        let status = StatusCode::from_u16(code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = (status, Json(&body)).into_response();
        if code != Code::SandboxFault {
            response.extensions_mut().insert(Refused { code, user: None });
        }
        // For a foreign protocol to put in its own words.
        response.extensions_mut().insert(self);
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(PROBLEM_TYPE));
        if let Some(wait) = body.retry_after_ms {
            headers.insert(header::RETRY_AFTER, wait.div_ceil(1000).into());
        }
        if let Some(location) = body.location.and_then(|location| location.try_into().ok()) {
            headers.insert(header::LOCATION, location);
        }
        if code == Code::Unauthorized {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

/// Replaces a refusal's status and body, and keeps its other headers.
pub fn reworded(response: Response, status: u16, body: impl Serialize) -> Response {
    let (mut parts, _) = response.into_parts();
    parts.status = StatusCode::from_u16(status).unwrap_or(parts.status);
    parts.headers.remove(header::CONTENT_LENGTH);
    parts.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Response::from_parts(parts, Json(body).into_response().into_body())
}

/// Names the user in the audit line of a refusal.
pub fn for_user(user: Option<String>, reply: impl IntoResponse) -> Response {
    let mut response = reply.into_response();
    if let Some(refused) = response.extensions_mut().get_mut::<Refused>() {
        refused.user = user.map(|user| user.chars().take(256).collect());
    }
    response
}

/// A job's result or refusal, with what the layers have to say of it.
pub fn of_job(submission: &Submission, outcome: Outcome) -> Response {
    let provisional = outcome.as_ref().ok().and_then(|result| provisional(submission, result));
    (layer_headers(submission), provisional, outcome.map(Json)).into_response()
}

/// Marks the reply for a job that a stop cut short, if it is safe to run again.
pub fn provisional(submission: &Submission, result: &JobResult) -> Option<Extension<Provisional>> {
    (result.status == Status::Interrupted && !submission.has_effects).then_some(Extension(Provisional))
}

pub fn layer_headers(submission: &Submission) -> HeaderMap {
    let ledger = submission.ledger();
    let seconds = |duration: Duration| duration.as_micros().div_ceil(1_000_000);
    let list =
        |item: &dyn Fn(&RateReport) -> String| ledger.rates.iter().map(item).collect::<Vec<_>>().join(", ");
    [
        (
            "ratelimit-policy",
            list(&|rate| format!("\"{}\";q={};w={}", rate.name, rate.quota, seconds(rate.window))),
        ),
        (
            "ratelimit",
            list(&|rate| {
                format!("\"{}\";r={};t={}", rate.name, rate.state.remaining, seconds(rate.state.next))
            }),
        ),
        (
            "server-timing",
            format!("layers;dur={}", Usage::ms(ledger.in_stack.saturating_sub(ledger.in_cells))),
        ),
    ]
    .into_iter()
    .filter(|(_, value)| !value.is_empty())
    .filter_map(|(name, value)| Some((name.parse().ok()?, HeaderValue::try_from(value).ok()?)))
    .collect()
}
