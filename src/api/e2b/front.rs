//! Picks out the requests that are for a sandbox, checks their tokens, and hands them to envd or the interpreter.

use super::errors::ErrorBody;
use super::sandbox::{ENVD_TOKEN, Sandbox, TRAFFIC_TOKEN};
use super::signature::Signature;
use super::{envd, interpreter};
use crate::http::{self, Identified, Peer, preview_subdomain};
use crate::job::Code;
use crate::layers::Caller;
use crate::services::Services;
use crate::services::sessions::OpenSession;
use axum::extract::{Request, State};
use axum::http::header::{CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use std::sync::Arc;
use tower::ServiceExt;

const ENVD_PORT: u16 = 49983;
const INTERPRETER_PORT: u16 = 49999;
const ENVD_HEADER: &str = "x-access-token";
const TRAFFIC_HEADER: &str = "e2b-traffic-access-token";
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

/// Which sandbox and port a request is for.
struct Target {
    id: String,
    port: u16,
    /// By `PORT-ID.DOMAIN`, and not by headers.
    is_by_host: bool,
}

impl Target {
    fn of(request: &Request, services: &Services) -> Option<Self> {
        if let Some(subdomain) = preview_subdomain(&services.snapshot.get().config, request)
            && let Some((port, id)) = subdomain.split_once('-')
        {
            return Some(Self { id: id.to_owned(), port: port.parse().ok()?, is_by_host: true });
        }
        let id = header(request, "e2b-sandbox-id")?.to_owned();
        let port = header(request, "e2b-sandbox-port").and_then(|port| port.parse().ok());
        Some(Self { id, port: port.unwrap_or(ENVD_PORT), is_by_host: false })
    }
}

async fn pick_out(State(front): State<Arc<Front>>, request: Request, next: Next) -> Response {
    let Some(target) = Target::of(&request, &front.services) else {
        // Under `E2B_SANDBOX_URL`, only its signature says which sandbox a signed URL is for.
        let Some(signature) = Signature::of(&request) else { return next.run(request).await };
        return match front.services.sessions.find_by_proof(|open| signature.opens(open)) {
            Some((caller, open)) => front.serve(&front.envd, caller, open, request).await,
            None => front.refuse(&request),
        };
    };
    let is_own_port = [ENVD_PORT, INTERPRETER_PORT].contains(&target.port);
    // A preview host also takes a key or a link, and a session's own server may have a use for `X-Access-Token`.
    let is_for_sandbox = !target.is_by_host
        || header(&request, TRAFFIC_HEADER).is_some()
        || (is_own_port
            && [ENVD_HEADER, "e2b-sandbox-id"].iter().any(|name| header(&request, name).is_some()));
    let signature = Signature::of(&request).filter(|_| target.port == ENVD_PORT);
    if !is_for_sandbox && signature.is_none() {
        return next.run(request).await;
    }
    let Some((caller, open)) = front.services.sessions.with_owner(&target.id) else { return not_found() };
    if !has_token(&request, target.port, &open) && !signature.is_some_and(|signature| signature.opens(&open))
    {
        front.refuse(&request)
    } else if is_own_port {
        let router = if target.port == ENVD_PORT { &front.envd } else { &front.interpreter };
        front.serve(router, caller, open, request).await
    } else if !open.may_be_woken() {
        not_found()
    } else if target.is_by_host {
        let mut request = request;
        request.extensions_mut().insert(Identified(caller));
        next.run(request).await
    } else {
        let detail =
            "a sandbox's own ports are served at PORT-ID.DOMAIN, where DOMAIN is sessions.preview_domain";
        error(StatusCode::NOT_FOUND, detail)
    }
}

fn has_token(request: &Request, port: u16, open: &OpenSession) -> bool {
    let has = |name, purpose| header(request, name).is_some_and(|token| open.has_token(purpose, token));
    match port {
        ENVD_PORT => has(ENVD_HEADER, ENVD_TOKEN),
        INTERPRETER_PORT => has(TRAFFIC_HEADER, TRAFFIC_TOKEN) || has(ENVD_HEADER, ENVD_TOKEN),
        _ => has(TRAFFIC_HEADER, TRAFFIC_TOKEN),
    }
}

impl Front {
    async fn serve(
        &self,
        router: &Router,
        caller: Caller,
        open: Arc<OpenSession>,
        mut request: Request,
    ) -> Response {
        if !open.may_be_woken() {
            return not_found();
        }
        let caller = caller.with_peer(request.extensions().get::<Peer>().map(|peer| &*peer.name));
        request.extensions_mut().insert(Identified(caller.clone()));
        request.extensions_mut().insert(Sandbox { sessions: self.services.sessions.clone(), caller, open });
        let mut response = router.clone().oneshot(request).await.into_response();
        // A browser can open a signed URL, and the file may be a page of the sandbox's making.
        let headers = response.headers_mut();
        headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    }

    fn refuse(&self, request: &Request) -> Response {
        let peer = request.extensions().get::<Peer>().map_or("", |peer| &peer.name);
        self.services.refusals.record_failed_login(peer, ROUTE, Code::Unauthorized);
        let detail = "the request has neither this sandbox's token nor a signature that is valid";
        error(StatusCode::UNAUTHORIZED, detail)
    }
}

/// The SDKs know a sandbox that has ended by this status and these last three words.
fn not_found() -> Response {
    error(StatusCode::BAD_GATEWAY, "The sandbox was not found")
}

fn error(status: StatusCode, message: &str) -> Response {
    (status, Json(ErrorBody { code: status.as_u16(), message: message.to_owned() })).into_response()
}
