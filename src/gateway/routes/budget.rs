//! `/v1/tokens` and `/v1/budget`

use crate::budget::{Budget, Counts, Entry, Estimate, EstimateRequest, ReservationRequest};
use crate::gateway::app::App;
use crate::gateway::body::{self, JsonBody, Named};
use crate::gateway::{cpu_pool, reply};
use crate::job::Problem;
use crate::layers::Caller;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::{Extension, Json};
use std::sync::Arc;

const CATEGORY: &str = "budget";

pub async fn estimate(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
    payload: Body,
) -> Result<Json<Estimate>, Problem> {
    let payload = body::read(payload).await?;
    let request: EstimateRequest = body::parse(&payload)?;
    app.stack.admit(&caller, CATEGORY).await?;
    let live = app.live();
    cpu_pool::compute(caller.tenant.name(), payload.len(), move || request.estimate(&live.prices))
        .await?
        .map(Json)
}

pub async fn reserve(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
    JsonBody(request): JsonBody<ReservationRequest>,
) -> Response {
    let budget = Budget { node: &app.node, caller: Caller { user: request.user.clone(), ..caller } };
    let reserved = async {
        app.stack.admit(&budget.caller, CATEGORY).await?;
        budget.reserve(&request, &app.live().prices).await.map(|entry| (StatusCode::CREATED, Json(entry)))
    };
    reply::for_user(request.user.clone(), reserved.await)
}

/// No rate applies, since a refusal here would leave real spending uncounted.
pub async fn settle(
    State(app): State<Arc<App>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
    JsonBody(counts): JsonBody<Counts>,
) -> Result<Json<Entry>, Problem> {
    Budget { node: &app.node, caller }.settle(id, counts).await.map(Json)
}
