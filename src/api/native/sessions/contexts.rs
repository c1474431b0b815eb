//! A session's contexts.

use super::found::Found;
use crate::http::body::{Named, Options, OrEmpty};
use crate::job::Problem;
use crate::services::sessions::{ContextRequest, ContextView};
use axum::Json;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
pub struct ContextName {
    name: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ContextQuery {
    /// Chooses among contexts of one name, such as `default`. By default the session's own.
    language: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct ContextList {
    contexts: Vec<ContextView>,
}

pub async fn list(Found { sessions, open, .. }: Found) -> Json<ContextList> {
    Json(ContextList { contexts: sessions.contexts(&open) })
}

pub async fn make(
    Found { sessions, caller, open }: Found,
    OrEmpty(request): OrEmpty<ContextRequest>,
) -> Result<(StatusCode, Json<ContextView>), Problem> {
    Ok((StatusCode::CREATED, Json(sessions.make_context(&caller, &open, request).await?)))
}

pub async fn restart(
    Found { sessions, caller, open }: Found,
    Named(ContextName { name }): Named<ContextName>,
    Options(ContextQuery { language }): Options<ContextQuery>,
) -> Result<Json<ContextView>, Problem> {
    Ok(Json(sessions.restart_context(&caller, &open, &name, language.as_deref()).await?))
}

pub async fn delete(
    Found { sessions, caller, open }: Found,
    Named(ContextName { name }): Named<ContextName>,
    Options(ContextQuery { language }): Options<ContextQuery>,
) -> Result<StatusCode, Problem> {
    sessions.delete_context(&caller, &open, &name, language.as_deref()).await?;
    Ok(StatusCode::NO_CONTENT)
}
