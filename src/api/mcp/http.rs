//! `/mcp` and `/mcp/workspace`. The protocol's own state is not kept, so any daemon can answer any request.
//!
//! A client of the older revision is still given an `Mcp-Session-Id`: it cancels a call in a request of its own,
//! by an id that only its session makes unique. That id also chooses its workspace, unless `Cordon-Session` does.

use super::server::{Mcp, Server};
use crate::config::Toolset;
use crate::document::to_utf8;
use crate::http::{JSON, Needs, Peer, Protocol, Route, body, browsers, events, route};
use crate::job::{Code, Problem, random_hex};
use crate::layers::Caller;
use crate::services::tools::Conversation;
use crate::services::{Services, json};
use crate::trace;
use axum::Extension;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::{StreamableHttpServerConfig, StreamableHttpService};
use schemars::SchemaGenerator;
use serde::Deserialize;
use serde_json::{Value, json};
use std::sync::Arc;

const PLAIN_TYPE: &str = "text/plain; charset=utf-8";
const SESSION_HEADER: &str = "mcp-session-id";
const SESSION_ID_BYTES: usize = 16;

/// A JSON-RPC reply carries the id of its own request, so it cannot be replayed for an idempotency key.
const PROTOCOL: Protocol = Protocol {
    idempotency_fields: None,
    documents_idempotency_key: false,
    describe_errors,
    ..Protocol::DEFAULT
};

pub fn routes(services: &Services) -> Vec<Route> {
    let mcp = Arc::new(Mcp::new(services));
    let serving = |line, toolset, summary| {
        let mcp = mcp.clone();
        let handler = move |Extension(caller): Extension<Caller>, request: Request| {
            over_http(mcp, toolset, caller, request)
        };
        route(line, Needs::Key, handler, summary)
            .takes::<Value>()
            .gives::<Value>(200)
            .gives_bytes(events::MEDIA_TYPE)
            .gives_nothing(202)
            .speaks(PROTOCOL)
    };
    let mut routes = vec![
        serving("POST /mcp", Toolset::Default, "MCP, over streamable HTTP"),
        serving("POST /mcp/workspace", Toolset::Workspace, "MCP, with the workspace toolset"),
    ];
    let end = move |Extension(caller): Extension<Caller>, request: Request| end_session(mcp, caller, request);
    routes.push(
        route("DELETE /mcp/workspace", Needs::Key, end, "End an MCP session, and delete its workspace")
            .gives_nothing(204),
    );
    routes
}

/// A workspace that `Cordon-Session` names outlasts the connection, and is left alone.
async fn end_session(mcp: Arc<Mcp>, caller: Caller, request: Request) -> Result<StatusCode, Problem> {
    let (parts, _) = request.into_parts();
    check_origin(&parts, &caller)?;
    if let Some(id) = mcp_session(&parts) {
        mcp.tools.end_conversation(&caller, &Conversation::McpSession(id)).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

fn check_origin(parts: &Parts, caller: &Caller) -> Result<(), Problem> {
    // A `[[listener]]` has already checked the `Origin` against its own list.
    if parts.extensions.get::<Peer>().is_none_or(|peer| peer.keyless.is_none()) {
        browsers::check_origin(&parts.headers, &[], &caller.config.server.origins)?;
    }
    Ok(())
}

fn mcp_session(parts: &Parts) -> Option<String> {
    parts.headers.get(SESSION_HEADER)?.to_str().ok().map(String::from)
}

/// Only an id of the kind that `initialize` gives can choose a workspace, since clients that made up their own could
/// choose the same.
fn conversation(parts: &Parts) -> Result<Conversation, Problem> {
    match (Conversation::from_headers(&parts.headers)?, mcp_session(parts)) {
        (Conversation::Unknown, Some(id))
            if hex::decode(&id).is_ok_and(|id| id.len() == SESSION_ID_BYTES) =>
        {
            Ok(Conversation::McpSession(id))
        }
        (conversation, _) => Ok(conversation),
    }
}

/// Beside problems, rmcp has errors of its own, as JSON or as plain text.
fn describe_errors(schemas: &mut SchemaGenerator) -> Value {
    let mut content = (Protocol::DEFAULT.describe_errors)(schemas);
    content[JSON] = json!({});
    content[PLAIN_TYPE] = json!({});
    content
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Peek {
    method: String,
    params: Cancellation,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Cancellation {
    request_id: Value,
}

async fn over_http(
    mcp: Arc<Mcp>,
    toolset: Toolset,
    caller: Caller,
    request: Request,
) -> Result<Response, Problem> {
    let (parts, payload) = request.into_parts();
    check_origin(&parts, &caller)?;
    let payload = body::read(payload).await?;
    let peek: Peek = match json::parse(&payload) {
        Err(problem) if matches!(problem.code, Code::TooLarge | Code::Malformed) => return Err(problem),
        other => other.unwrap_or_default(),
    };
    let payload = match to_utf8(&payload) {
        Ok(plain) if *plain != *payload => Bytes::from(plain.into_owned()),
        _ => payload.clone(),
    };
    let tenant = caller.tenant.name().to_owned();
    let client = mcp_session(&parts);
    if peek.method == "notifications/cancelled"
        && let Some(client) = &client
    {
        mcp.calls.cancel(&tenant, client, &peek.params.request_id);
    }
    // The key, or a listener's own check, already keeps other hosts' pages out.
    let settings = StreamableHttpServerConfig::default()
        .disable_allowed_hosts()
        .with_legacy_session_mode(false)
        .with_json_response(true)
        .with_max_request_body_bytes(payload.len() + 1);
    let server = Server {
        mcp,
        tenant,
        toolset,
        conversation: conversation(&parts)?,
        client,
        origin: caller.origin.clone(),
        request: trace::current(),
    };
    let service = StreamableHttpService::new(
        move || Ok(server.clone()),
        Arc::new(NeverSessionManager::default()),
        settings,
    );
    let mut response = service.handle(Request::from_parts(parts, Body::from(payload))).await.map(Body::new);
    if peek.method == "initialize" && response.status().is_success() {
        response.headers_mut().insert(
            SESSION_HEADER,
            HeaderValue::try_from(random_hex(SESSION_ID_BYTES)).map_err(Problem::fault)?,
        );
    }
    if !response.status().is_success() {
        // rmcp gives its plain refusals no type.
        response.headers_mut().entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(PLAIN_TYPE));
    }
    Ok(response)
}
