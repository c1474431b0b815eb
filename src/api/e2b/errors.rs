//! Errors as E2B's SDKs read them.

use crate::http::{JSON, Protocol, reply};
use crate::job::Problem;
use axum::middleware::map_response;
use axum::response::Response;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;

/// For the control plane, and for envd's routes that are not Connect calls.
pub const PROTOCOL: Protocol = Protocol {
    wrap: |handler| handler.route_layer(map_response(reword)),
    describe_errors: |schemas| json!({ JSON: { "schema": schemas.subschema_for::<ErrorBody>() } }),
    ..Protocol::DEFAULT
};

#[derive(Serialize, JsonSchema)]
pub struct ErrorBody {
    /// The HTTP status.
    pub code: u16,
    pub message: String,
}

pub async fn reword(response: Response) -> Response {
    let Some(problem) = response.extensions().get::<Problem>() else { return response };
    let code = match response.status().as_u16() {
        422 => 400,
        other => other,
    };
    let body = ErrorBody { code, message: problem.detail.clone() };
    reply::reworded(response, code, body)
}
