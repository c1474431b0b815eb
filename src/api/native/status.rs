//! Routes that only report.

use crate::http::body::Options;
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::Monitor;
use crate::services::environments::{self, EnvironmentList};
use crate::services::languages::Language;
use axum::extract::State;
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::sync::Arc;

pub const METRICS_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn healthy() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

pub async fn ready(State(monitor): State<Arc<Monitor>>) -> Result<Json<Value>, Problem> {
    let conditions = monitor.check_ready()?;
    let mut reply = healthy().await;
    if !conditions.is_empty() {
        reply.0["warnings"] = conditions.iter().map(|condition| condition.message()).collect();
    }
    Ok(reply)
}

#[derive(Serialize, JsonSchema)]
pub struct RuntimeList {
    runtimes: Vec<Language>,
}

pub async fn runtimes(State(monitor): State<Arc<Monitor>>) -> Result<Json<RuntimeList>, Problem> {
    // A task, so that the trials go on if this client leaves.
    let all = tokio::spawn(async move { monitor.languages().await });
    Ok(Json(RuntimeList { runtimes: all.await.map_err(Problem::fault)? }))
}

pub async fn environments(
    State(monitor): State<Arc<Monitor>>,
    Extension(caller): Extension<Caller>,
) -> Json<EnvironmentList> {
    Json(environments::list(&monitor.runner.settings(), &caller))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UsageQuery {
    user: Option<String>,
}

pub async fn usage(
    State(monitor): State<Arc<Monitor>>,
    Extension(caller): Extension<Caller>,
    query: Result<Options<UsageQuery>, Problem>,
) -> Result<Json<Value>, Problem> {
    let Options(UsageQuery { user }) = query.map_err(|problem| {
        let hint = "this is the caller's own usage, and an admin reads any tenant's at /v1/admin/usage";
        Problem { detail: format!("{}; {hint}", problem.detail), ..problem }
    })?;
    monitor.usage(&Caller { user, ..caller }).await.map(Json)
}

pub async fn status(
    State(monitor): State<Arc<Monitor>>,
    Extension(caller): Extension<Caller>,
) -> Result<Json<Value>, Problem> {
    monitor.status(&caller).await.map(Json)
}

pub async fn metrics(State(monitor): State<Arc<Monitor>>) -> impl axum::response::IntoResponse {
    ([("content-type", METRICS_TYPE)], monitor.metrics_text().await)
}
