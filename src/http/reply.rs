//! Results and problems as HTTP replies. Problems follow RFC 9457.

use crate::job::{Code, JobResult, Problem, Status, Usage};
use crate::layers::{JobOutcome, RateReport, Receipt, Submission};
use crate::services::rejection::ProblemBody;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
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

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let code = self.code;
        let body = ProblemBody::from(self.clone());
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

/// A job's result or refusal, with the headers of [`layer_headers`].
pub fn of_job(submission: &Submission, outcome: JobOutcome) -> Response {
    let provisional = outcome.as_ref().ok().and_then(|result| provisional(submission, result));
    (layer_headers(&submission.admission.receipt()), provisional, outcome.map(Json)).into_response()
}

/// Marks the reply for a job that a stop cut short, if it is safe to run again.
pub fn provisional(submission: &Submission, result: &JobResult) -> Option<Extension<Provisional>> {
    provisional_if(result.status == Status::Interrupted && !submission.has_effects())
}

pub fn provisional_if(condition: bool) -> Option<Extension<Provisional>> {
    if condition { Some(Extension(Provisional)) } else { None }
}

/// The `RateLimit` and `Server-Timing` headers.
pub fn layer_headers(receipt: &Receipt) -> HeaderMap {
    let seconds = |duration: Duration| duration.as_micros().div_ceil(1_000_000);
    let mut policies = Vec::new();
    let mut states = Vec::new();
    for RateReport { name, quota, window, state } in &receipt.rates {
        policies.push(format!("\"{name}\";q={quota};w={}", seconds(*window)));
        states.push(format!("\"{name}\";r={};t={}", state.remaining, seconds(state.next)));
    }
    let timing = format!("layers;dur={}", Usage::ms(receipt.overhead));
    let mut headers = HeaderMap::new();
    for (name, value) in [
        ("ratelimit-policy", policies.join(", ")),
        ("ratelimit", states.join(", ")),
        ("server-timing", timing),
    ] {
        if !value.is_empty()
            && let Ok(value) = HeaderValue::try_from(value)
        {
            headers.insert(name, value);
        }
    }
    headers
}
