//! `/v1/tokens` and `/v1/budget`

use crate::budget::{Budget, Counts, Entry, Estimate, EstimateRequest, ReservationRequest};
use crate::http::body::{self, JsonBody, Named};
use crate::http::reply;
use crate::job::Problem;
use crate::layers::{Admitter, Caller};
use crate::services::{CurrentSnapshot, Shutdown, cpu_pool, json};
use crate::store::Node;
use crate::usage::Tally;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use std::sync::Arc;

const CATEGORY: &str = "budget";

pub async fn estimate(
    State(admitter): State<Arc<Admitter>>,
    State(snapshot): State<Arc<CurrentSnapshot>>,
    Extension(caller): Extension<Caller>,
    payload: Body,
) -> Result<Json<Estimate>, Problem> {
    let payload = body::read(payload).await?;
    let request: EstimateRequest = json::parse(&payload)?;
    admitter.admit(&caller, CATEGORY).await?;
    let snapshot = snapshot.get();
    cpu_pool::compute(caller.tenant.name(), payload.len(), move || request.estimate(&snapshot.prices))
        .await?
        .map(Json)
}

pub async fn reserve(
    State(admitter): State<Arc<Admitter>>,
    State(snapshot): State<Arc<CurrentSnapshot>>,
    State(node): State<Arc<Node>>,
    Extension(caller): Extension<Caller>,
    JsonBody(request): JsonBody<ReservationRequest>,
) -> Response {
    let budget = Budget { node: &node, caller: Caller { user: request.user.clone(), ..caller } };
    let reserved = async {
        admitter.admit(&budget.caller, CATEGORY).await?;
        budget.reserve(&request, &snapshot.get().prices).await.map(|entry| (StatusCode::CREATED, Json(entry)))
    };
    reply::for_user(request.user.clone(), reserved.await)
}

/// No rate applies, since a refusal here would leave real spending uncounted.
pub async fn settle(
    State(shutdown): State<Arc<Shutdown>>,
    State(tally): State<Arc<Tally>>,
    State(node): State<Arc<Node>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
    JsonBody(counts): JsonBody<Counts>,
) -> Result<Json<Entry>, Problem> {
    // A task, so that a client who hangs up cannot leave the quota charged and the usage uncounted.
    let settle = async move { Budget { node: &node, caller }.settle(id, counts, &tally).await };
    shutdown.tasks.spawn(settle).await.map_err(Problem::fault)?.map(Json)
}
