//! `/v1/tools`

use crate::http::body::{JsonBody, Named, Options};
use crate::http::idempotency::{CrashReply, KeepFor, KeyDigest, KeyedRequest};
use crate::http::reply;
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::job_events::Follower;
use crate::services::tools::{Answer, CallReply, Tools};
use crate::tools::{Call, Effects, Failure, Format, ToolErrorKind};
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::sync::Arc;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    #[serde(default, deserialize_with = "crate::document::any_case")]
    format: Format,
    /// Adds the tools granted to this user.
    user: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct ToolList {
    tools: Vec<Value>,
}

#[derive(Deserialize)]
pub struct ToolName {
    name: Option<String>,
}

pub async fn list(
    State(tools): State<Arc<Tools>>,
    Extension(caller): Extension<Caller>,
    Options(Listing { format, user }): Options<Listing>,
) -> Result<Json<ToolList>, Problem> {
    let tools = tools.available_to(&Caller { user, ..caller }).await?;
    Ok(Json(ToolList { tools: tools.iter().map(|tool| tool.describe(format)).collect() }))
}

pub async fn call(
    State(tools): State<Arc<Tools>>,
    Extension(caller): Extension<Caller>,
    key: Option<Extension<KeyDigest>>,
    Named(ToolName { name }): Named<ToolName>,
    JsonBody(body): JsonBody<Map<String, Value>>,
) -> Result<Response, Problem> {
    let call = Call::read(name, body)?;
    let user = call.user.clone();
    let called = tools.call(caller, call, key.map(|key| key.0.0), Follower::default()).await;
    Ok(reply::for_user(user, called.map(respond)))
}

fn respond(CallReply { answer, receipt, replay }: CallReply) -> Response {
    let headers = receipt.as_ref().map(reply::layer_headers);
    let keep_for = replay.map(|replay| Extension(KeepFor(replay)));
    // Replaying a temporary failure would make its advice to try again useless.
    let is_temporary =
        matches!(answer.error_code, Some(ToolErrorKind::UpstreamUnavailable | ToolErrorKind::Cancelled));
    (headers, keep_for, reply::provisional_if(is_temporary), Json(answer)).into_response()
}

pub fn after_crash(KeyedRequest { snapshot, path, fields, .. }: &KeyedRequest) -> Option<CrashReply> {
    let named = path
        .strip_prefix("/v1/tools/")
        .map(|name| percent_encoding::percent_decode_str(name).decode_utf8_lossy().into_owned());
    let call = Call::read(named, fields.as_object()?.clone()).ok()?;
    let tool = snapshot.tools.get(&call.name).ok()?;
    let reply = |_| {
        let why = "The daemon died during this call, which may have had effects.";
        Json(Answer::from(Err(Failure::new(ToolErrorKind::Interrupted, why)))).into_response()
    };
    let writes = tool.effects(Some(&tool.arguments(call.arguments).ok()?)) == Effects::Writes;
    if writes { Some(Box::new(reply)) } else { None }
}
