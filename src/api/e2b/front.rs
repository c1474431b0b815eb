//! Picks out the requests that are for a sandbox, checks their tokens, and hands them to envd or the interpreter.

use super::errors::{ErrorBody, reword};
use super::sandbox::{ENVD_TOKEN, Sandbox, TRAFFIC_TOKEN};
use super::{envd, interpreter};
use crate::http::{self, Identified, Peer};
use crate::job::{Code, Problem};
use crate::services::Services;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use std::sync::Arc;
use tower::ServiceExt;

const ENVD_PORT: u16 = 49983;
const INTERPRETER_PORT: u16 = 49999;
/// Stands for a route in the audit log.
const ROUTE: &str = "E2B sandbox";

struct Front {
    services: Arc<Services>,
    envd: Router,
    interpreter: Router,
}

/// Takes every request for a sandbox before `api` can see it.
pub fn with_sandboxes(api: Router, services: &Arc<Services>) -> Router {
    let front = Front {
        services: services.clone(),
        envd: http::router(envd::routes(), services),
        interpreter: http::router(interpreter::routes(), services),
    };
    Router::new().fallback_service(api).layer(from_fn_with_state(Arc::new(front), pick_out))
}

fn header<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    request.headers().get(name)?.to_str().ok()
}

async fn pick_out(State(front): State<Arc<Front>>, mut request: Request, next: Next) -> Response {
    let Some(id) = header(&request, "e2b-sandbox-id") else { return next.run(request).await };
    let port = header(&request, "e2b-sandbox-port").and_then(|port| port.parse().ok()).unwrap_or(ENVD_PORT);
    let sessions = front.services.sessions.clone();
    let Some((caller, open)) = sessions.with_owner(id) else { return not_found() };
    let (router, name, purpose) = match port {
        ENVD_PORT => (&front.envd, "x-access-token", ENVD_TOKEN),
        INTERPRETER_PORT => (&front.interpreter, "e2b-traffic-access-token", TRAFFIC_TOKEN),
        _ => return not_found(),
    };
    if !header(&request, name).is_some_and(|token| open.has_token(purpose, token)) {
        let peer = request.extensions().get::<Peer>().map_or("", |peer| &peer.name);
        front.services.refusals.record_failed_login(peer, ROUTE, Code::Unauthorized);
        let problem = Problem::new(Code::Unauthorized, "the request does not have this sandbox's token");
        return reword(problem.into_response()).await;
    }
    request.extensions_mut().insert(Identified(caller.clone()));
    request.extensions_mut().insert(Sandbox { sessions, caller, open });
    router.clone().oneshot(request).await.into_response()
}

/// The SDKs know a sandbox that has ended by this status and these last three words.
fn not_found() -> Response {
    let body = ErrorBody { code: 502, message: "The sandbox was not found".to_owned() };
    (StatusCode::BAD_GATEWAY, Json(body)).into_response()
}
