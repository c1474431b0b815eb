//! `/v1/tools`

use crate::config::Toolset;
use crate::http::body::{JsonBody, Named, Options};
use crate::http::idempotency::{CrashReply, KeepFor, KeyDigest, KeyedRequest};
use crate::http::{Protocol, reply};
use crate::job::{Problem, random_hex};
use crate::layers::Caller;
use crate::services::job_events::Follower;
use crate::services::json;
use crate::services::tools::{Answer, CallReply, Conversation, SESSION_HEADER, Tools};
use crate::tools::{Call, Effects, Failure, Format, ToolErrorKind};
use axum::extract::{Query, State};
use axum::http::HeaderMap;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::sync::Arc;

/// A call is a repeat only of one in the same toolset and conversation.
pub const PROTOCOL: Protocol = Protocol { idempotency_fields: Some(idempotency_fields), ..Protocol::DEFAULT };
/// Members that [`idempotency_fields`] adds to those of the body.
const TOOLSET_FIELD: &str = "?toolset";
const CONVERSATION_FIELD: &str = SESSION_HEADER;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    #[serde(default, deserialize_with = "crate::document::any_case")]
    format: Format,
    #[serde(default, deserialize_with = "crate::document::any_case")]
    toolset: Toolset,
    /// Adds the tools granted to this user.
    user: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
pub struct ToolsetChoice {
    #[serde(default, deserialize_with = "crate::document::any_case")]
    toolset: Toolset,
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
    Options(Listing { format, toolset, user }): Options<Listing>,
    headers: HeaderMap,
) -> Result<Json<ToolList>, Problem> {
    let conversation = Conversation::from_headers(&headers)?;
    let tools = tools.available_to(&Caller { user, ..caller }, toolset, &conversation).await?;
    Ok(Json(ToolList { tools: tools.iter().map(|tool| tool.describe(format)).collect() }))
}

pub async fn call(
    State(tools): State<Arc<Tools>>,
    Extension(caller): Extension<Caller>,
    key: Option<Extension<KeyDigest>>,
    Named(ToolName { name }): Named<ToolName>,
    Options(ToolsetChoice { toolset }): Options<ToolsetChoice>,
    headers: HeaderMap,
    JsonBody(body): JsonBody<Map<String, Value>>,
) -> Result<Response, Problem> {
    let conversation = Conversation::from_headers(&headers)?;
    let call = Call { toolset, ..Call::read(name, body)? };
    let user = call.user.clone();
    let called = tools.call(caller, conversation, call, key.map(|key| key.0.0), Follower::default()).await;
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

fn idempotency_fields(parts: &Parts, body: &[u8]) -> Result<Value, Problem> {
    let mut fields: Value = json::parse_or_default(body)?;
    let Some(members) = fields.as_object_mut() else { return Ok(fields) };
    let is_workspace = Query::<ToolsetChoice>::try_from_uri(&parts.uri)
        .is_ok_and(|choice| choice.toolset == Toolset::Workspace);
    if is_workspace {
        members.insert(TOOLSET_FIELD.to_owned(), "workspace".into());
    }
    if let Conversation::Named(name) = Conversation::from_headers(&parts.headers)? {
        members.insert(CONVERSATION_FIELD.to_owned(), name.into());
    } else if is_workspace && !parts.headers.contains_key("idempotency-key") {
        // Two conversations can begin with the same call, and a derived key would give both one handle.
        members.insert(CONVERSATION_FIELD.to_owned(), random_hex(16).into());
    }
    Ok(fields)
}

pub fn after_crash(KeyedRequest { snapshot, path, fields, .. }: &KeyedRequest) -> Option<CrashReply> {
    let named = path
        .strip_prefix("/v1/tools/")
        .map(|name| percent_encoding::percent_decode_str(name).decode_utf8_lossy().into_owned());
    let mut body = fields.as_object()?.clone();
    body.remove(CONVERSATION_FIELD);
    let toolset = if body.remove(TOOLSET_FIELD).is_some() { Toolset::Workspace } else { Toolset::Default };
    let call = Call::read(named, body).ok()?;
    let tool = snapshot.tools.get(toolset, &call.name).ok()?;
    let reply = |_| {
        let why = "The daemon died during this call, which may have had effects.";
        Json(Answer::from(Err(Failure::new(ToolErrorKind::Interrupted, why)))).into_response()
    };
    let writes = tool.effects(Some(&tool.arguments(call.arguments).ok()?)) == Effects::Writes;
    if writes { Some(Box::new(reply)) } else { None }
}
