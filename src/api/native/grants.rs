//! `/v1/grants`

use crate::http::body::{JsonBody, Named, Options, OrEmpty};
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::grants::{Grant, GrantRequest, GrantState, Grants};
use crate::trace;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GrantFilter {
    state: Option<GrantState>,
}

#[derive(Serialize, JsonSchema)]
pub struct GrantList {
    grants: Vec<Grant>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Approval {
    /// A current code, where the admin has a `totp_secret`.
    totp: Option<String>,
}

type GrantReply = Result<Json<Grant>, Problem>;

pub async fn request(
    State(service): State<Arc<Grants>>,
    Extension(caller): Extension<Caller>,
    JsonBody(request): JsonBody<GrantRequest>,
) -> Result<(StatusCode, Json<Grant>), Problem> {
    // A task, so that both of its records are written.
    let grant = tokio::spawn(trace::carry(async move { service.request(&caller, request).await }));
    Ok((StatusCode::CREATED, Json(grant.await.map_err(Problem::fault)??)))
}

pub async fn list(
    State(service): State<Arc<Grants>>,
    Extension(caller): Extension<Caller>,
    Options(GrantFilter { state }): Options<GrantFilter>,
) -> Result<Json<GrantList>, Problem> {
    let mut grants = service.list(&caller).await?;
    grants.retain(|grant| state.is_none_or(|state| grant.state == state));
    Ok(Json(GrantList { grants }))
}

pub async fn show(
    State(service): State<Arc<Grants>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> GrantReply {
    service.find(&caller, &id).await.map(Json)
}

pub async fn approve(
    State(service): State<Arc<Grants>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
    OrEmpty(Approval { totp }): OrEmpty<Approval>,
) -> GrantReply {
    decide(service, caller, id, GrantState::Approved, totp).await
}

pub async fn deny(
    State(service): State<Arc<Grants>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> GrantReply {
    decide(service, caller, id, GrantState::Denied, None).await
}

pub async fn revoke(
    State(service): State<Arc<Grants>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> GrantReply {
    decide(service, caller, id, GrantState::Revoked, None).await
}

/// In a task, so that no step is stored and then not audited.
async fn decide(
    service: Arc<Grants>,
    caller: Caller,
    id: String,
    verdict: GrantState,
    code: Option<String>,
) -> GrantReply {
    let decided =
        tokio::spawn(trace::carry(
            async move { service.decide(&caller, &id, verdict, code.as_deref()).await },
        ));
    decided.await.map_err(Problem::fault)?.map(Json)
}
