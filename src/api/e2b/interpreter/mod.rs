//! E2B's code interpreter, whose contexts and executions are a session's contexts and runs.

mod contexts;
mod execute;
mod lines;

use crate::config::roles::CODE;
use crate::http::Needs::Permission;
use crate::http::{Protocol, Route, route};
use crate::job::Problem;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::map_response;
use axum::response::Response;

const PROTOCOL: Protocol = Protocol {
    idempotency_fields: None,
    wrap: |handler| handler.route_layer(map_response(as_plain_text)),
    ..Protocol::DEFAULT
};

pub fn routes() -> Vec<Route> {
    let code = Permission(CODE);
    let routes = [
        route("POST /execute", code, execute::execute, "E2B: run code"),
        route("GET /contexts", code, contexts::list, "E2B: list contexts"),
        route("POST /contexts", code, contexts::make, "E2B: make a context"),
        route("POST /contexts/{id}/restart", code, contexts::restart, "E2B: clear a context's variables"),
        route("DELETE /contexts/{id}", code, contexts::delete, "E2B: delete a context"),
    ];
    routes.map(|route| route.speaks(PROTOCOL)).into()
}

/// The SDKs put a refusal's whole body in their exception.
async fn as_plain_text(response: Response) -> Response {
    let Some(problem) = response.extensions().get::<Problem>() else { return response };
    let detail = problem.detail.clone();
    let (mut parts, _) = response.into_parts();
    if parts.status == StatusCode::UNPROCESSABLE_ENTITY {
        parts.status = StatusCode::BAD_REQUEST;
    }
    parts.headers.remove(header::CONTENT_LENGTH);
    parts.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    Response::from_parts(parts, detail.into())
}
