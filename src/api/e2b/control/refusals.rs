//! Errors of the control plane, and the parts of E2B's API that cordon does not have.

use crate::api::e2b::errors::{self, reword};
use crate::config::roles::CODE;
use crate::http::Needs::Permission;
use crate::http::{Protocol, Route, relay_route};
use crate::job::{Code, Problem};
use axum::http::{HeaderValue, Uri};
use axum::middleware::map_response;
use axum::response::Response;
use serde_json::Value;

pub const PROTOCOL: Protocol =
    Protocol { wrap: |handler| handler.route_layer(map_response(refuse)), ..errors::PROTOCOL };

/// The SDKs wait and retry by themselves unless told not to. A spent quota outlasts their few tries.
async fn refuse(mut response: Response) -> Response {
    let code = response.extensions().get::<Problem>().map(|problem| problem.code);
    if code.is_some_and(|code| !code.retryable() || code == Code::QuotaExceeded) {
        response.headers_mut().insert("should-retry", HeaderValue::from_static("false"));
    }
    reword(response).await
}

pub fn unsupported(field: &str, remedy: &str) -> Problem {
    Problem::invalid(field, format!("cordon does not support this; {remedy}"))
}

/// Whether a member asks for anything. SDKs send empty ones for options that are not used.
pub fn is_given(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Array(items) => !items.is_empty(),
        Value::Object(members) => !members.is_empty(),
        _ => true,
    }
}

pub fn memory_snapshot(field: &str) -> Problem {
    unsupported(field, "a pause keeps files and ends processes, so use the mode \"filesystem\"")
}

pub fn absent_features() -> Route {
    let summary = "E2B: refuses every call about templates, snapshots, volumes and secrets";
    relay_route("POST /v3/templates", Permission(CODE), absent, summary)
        .aliases(&[
            "/templates",
            "/templates/{*rest}",
            "/v2/templates",
            "/v2/templates/{*rest}",
            "/snapshots",
            "/sandboxes/{id}/snapshots",
            "/volumes",
            "/volumes/{*rest}",
            "/secrets",
            "/secrets/{*rest}",
        ])
        // `route_layer` would leave a handler of any method unwrapped.
        .speaks(Protocol { wrap: |handler| handler.layer(map_response(refuse)), ..PROTOCOL })
}

async fn absent(uri: Uri) -> Problem {
    match uri.path().split('/').nth(1) {
        Some("snapshots" | "sandboxes") => unsupported("snapshots", "fork the sandbox to copy its files"),
        Some("volumes") => unsupported("managing volumes", "the operator lists them in the configuration"),
        Some("secrets") => unsupported("secrets", "pass the values as the sandbox's variables"),
        _ => unsupported(
            "managing templates and snapshots",
            "the operator builds an environment with `cordon env`, and its name serves as a template",
        ),
    }
}
