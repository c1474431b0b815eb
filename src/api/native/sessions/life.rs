//! A session as a whole: opening, finding, changing, pausing, forking and ending it, and its runs.

use super::found::Found;
use crate::http::body::{JsonBody, OrEmpty};
use crate::http::reply;
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::job_events::Follower;
use crate::services::sessions::{
    ForkRequest, Sample, SessionChange, SessionCode, SessionRequest, SessionView, Sessions,
};
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::Arc;

#[derive(Serialize, JsonSchema)]
pub struct Metrics {
    /// Oldest first.
    samples: Vec<Sample>,
}

pub async fn open(
    State(sessions): State<Arc<Sessions>>,
    Extension(caller): Extension<Caller>,
    OrEmpty(request): OrEmpty<SessionRequest>,
) -> Response {
    let user = request.user.clone();
    let opened = sessions.open(caller, request, None).await;
    reply::for_user(user, opened.map(|open| (StatusCode::CREATED, Json(sessions.view(&open)))))
}

pub async fn show(Found { sessions, open, .. }: Found) -> Json<SessionView> {
    Json(sessions.view(&open))
}

pub async fn metrics(Found { open, .. }: Found) -> Json<Metrics> {
    Json(Metrics { samples: open.samples().await })
}

pub async fn change(
    Found { sessions, caller, open }: Found,
    JsonBody(change): JsonBody<SessionChange>,
) -> Result<Json<SessionView>, Problem> {
    sessions.change(&caller, &open, change).await?;
    Ok(Json(sessions.view(&open)))
}

pub async fn close(Found { sessions, open, .. }: Found) -> Result<StatusCode, Problem> {
    sessions.close(&open, "closed").await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn pause(Found { sessions, caller, open }: Found) -> Result<Json<SessionView>, Problem> {
    sessions.pause(&caller, &open).await?;
    Ok(Json(sessions.view(&open)))
}

pub async fn resume(Found { sessions, caller, open }: Found) -> Result<Json<SessionView>, Problem> {
    sessions.resume(&caller, &open).await?;
    Ok(Json(sessions.view(&open)))
}

pub async fn fork(
    Found { sessions, caller, open }: Found,
    OrEmpty(request): OrEmpty<ForkRequest>,
) -> Result<(StatusCode, Json<SessionView>), Problem> {
    let fork = sessions.fork(caller, &open, request).await?;
    Ok((StatusCode::CREATED, Json(sessions.view(&fork))))
}

pub async fn run(
    Found { sessions, caller, open }: Found,
    follower: Follower,
    JsonBody(request): JsonBody<SessionCode>,
) -> Result<Response, Problem> {
    let mut submission = sessions.prepare_run(&open, caller, request).await?;
    sessions.jobs.check_abuse(&submission)?;
    follower.watch(&mut submission.control);
    let submission = Arc::new(submission);
    Ok(reply::of_job(&submission, sessions.jobs.submit(submission.clone()).await))
}
