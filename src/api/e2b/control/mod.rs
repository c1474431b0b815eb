//! E2B's control plane: the life of sandboxes.

use super::errors::PROTOCOL;
use super::sandbox::{ENVD_TOKEN, TRAFFIC_TOKEN};
use crate::config::roles::CODE;
use crate::http::Needs::Permission;
use crate::http::body::Named;
use crate::http::{Route, route};
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::sessions::Sessions;
use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::Arc;

pub fn routes() -> Vec<Route> {
    vec![
        route("POST /v2/sandboxes", Permission(CODE), create, "E2B: create a sandbox").speaks(PROTOCOL),
        route("DELETE /sandboxes/{id}", Permission(CODE), kill, "E2B: kill a sandbox").speaks(PROTOCOL),
    ]
}

#[derive(Deserialize)]
struct SandboxId {
    id: String,
}

async fn create(
    State(sessions): State<Arc<Sessions>>,
    Extension(caller): Extension<Caller>,
    Json(body): Json<Value>,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let request = json!({
        "login": "user", "storage": "disk", "between_runs": "run", "policy": "workspace", "env": body["envVars"],
        "limits": {"memory_mb": 1024, "processes": 256, "timeout_ms": 300_000},
    });
    let open = sessions.open(caller, serde_json::from_value(request).map_err(Problem::fault)?, None).await?;
    let sandbox = json!({
        "templateID": body["templateID"], "sandboxID": open.id, "clientID": "cordon", "envdVersion": "0.6.4",
        "domain": "cordon.invalid", "envdAccessToken": open.token(ENVD_TOKEN),
        "trafficAccessToken": open.token(TRAFFIC_TOKEN),
    });
    Ok((StatusCode::CREATED, Json(sandbox)))
}

async fn kill(
    State(sessions): State<Arc<Sessions>>,
    Extension(caller): Extension<Caller>,
    Named(SandboxId { id }): Named<SandboxId>,
) -> Result<StatusCode, Problem> {
    sessions.close(&sessions.find(&caller, &id, "").await?, "closed").await?;
    Ok(StatusCode::NO_CONTENT)
}
