//! `POST /v1/run`

use crate::http::body::JsonBody;
use crate::http::idempotency::{CrashReply, KeyedRequest, WorkId};
use crate::http::reply;
use crate::job::{JobResult, Problem, RunRequest};
use crate::layers::Caller;
use crate::services::Jobs;
use crate::services::job_events::Follower;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde_json::Value;
use std::sync::Arc;

pub async fn run(
    State(jobs): State<Arc<Jobs>>,
    Extension(caller): Extension<Caller>,
    follower: Follower,
    JsonBody(request): JsonBody<RunRequest>,
) -> Response {
    let user = request.user.clone();
    let work = async {
        let mut submission = jobs.prepare(caller, request)?;
        jobs.check_abuse(&submission)?;
        follower.watch(&mut submission.control);
        let submission = Arc::new(submission);
        Ok::<_, Problem>(reply::of_job(&submission, jobs.submit(submission.clone()).await))
    };
    reply::for_user(user, work.await)
}

pub fn after_crash(request: &KeyedRequest) -> Option<CrashReply> {
    if !asks_for_network(request.fields) {
        return None;
    }
    Some(Box::new(|WorkId(id)| Json(JobResult::died(id)).into_response()))
}

/// A job without a network has no effects that outlast its cell, so it is safe to run again.
pub fn asks_for_network(job: &Value) -> bool {
    job["network"]["allow"].as_array().is_some_and(|allow| !allow.is_empty())
}
