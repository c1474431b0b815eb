//! The outermost step of every request: it gets an id and, if tracing is on, a server span.

use crate::config::Tracing;
use crate::job::random_hex;
use crate::services::CurrentSnapshot;
use crate::trace::{self, RequestContext, Span, SpanContext, SpanKind};
use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, Method};
use axum::response::Response;
use http_body_util::BodyExt;
use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use tower::ServiceExt;

const REQUEST_ID: &str = "x-request-id";
const MAX_ID_BYTES: usize = 128;
/// Machines ask for these every few seconds, and their spans would bury the others.
const UNTRACED_PATHS: [&str; 3] = ["/healthz", "/readyz", "/metrics"];
/// Any other method is a caller's text.
const KNOWN_METHODS: [&str; 9] =
    ["CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "TRACE"];

/// Where the router leaves the route that a sampled request matched, such as `/v1/jobs/{id}`.
#[derive(Clone, Default)]
struct MatchedRoute(Arc<OnceLock<&'static str>>);

pub async fn serve(
    router: Router,
    snapshot: Arc<CurrentSnapshot>,
    mut request: Request,
) -> Result<Response, Infallible> {
    let mut context = RequestContext { request_id: request_id(request.headers()), span: None };
    let id_header = HeaderValue::from_str(&context.request_id).expect("it is plain ASCII");
    // A daemon or a session's server that the request is passed to gets the same id.
    request.headers_mut().insert(REQUEST_ID, id_header.clone());
    let server_span = match &snapshot.get().config.tracing {
        Some(settings) => join_trace(settings, &mut request, &mut context),
        None => None,
    };
    let mut response = trace::within(Some(Arc::new(context)), router.oneshot(request)).await?;
    response.headers_mut().insert(REQUEST_ID, id_header);
    match server_span {
        Some(server_span) => Ok(server_span.end_with(response)),
        None => Ok(response),
    }
}

/// Names the request's span, if it has one.
pub fn note_route(request: Request, route: &'static str) -> Request {
    if let Some(MatchedRoute(matched)) = request.extensions().get::<MatchedRoute>() {
        matched.get_or_init(|| route);
    }
    request
}

/// The caller's own id, if it is safe to put in a log, or else a new one.
fn request_id(headers: &HeaderMap) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:/+=".contains(c);
    match headers.get(REQUEST_ID).map(HeaderValue::to_str) {
        Some(Ok(id)) if (1..=MAX_ID_BYTES).contains(&id.len()) && id.chars().all(is_plain) => id.to_owned(),
        _ => random_hex(16),
    }
}

/// Continues the caller's trace or starts one, in `context`. Gives a span if the trace is sampled.
fn join_trace(settings: &Tracing, request: &mut Request, context: &mut RequestContext) -> Option<ServerSpan> {
    if UNTRACED_PATHS.contains(&request.uri().path()) {
        return None;
    }
    let (own, parent_id) = match SpanContext::read_from(request.headers()) {
        Some(parent) => (parent.new_child(), Some(parent.span_id)),
        None => (SpanContext::new_trace(settings.sample_ratio), None),
    };
    context.span = Some(own.clone());
    if !own.is_sampled {
        return None;
    }
    let method = known_method(request.method());
    let mut span = Span::new(method.unwrap_or("HTTP"), SpanKind::Server, own, parent_id);
    span.set_text("http.request.method", method.unwrap_or("_OTHER"));
    span.set_text("cordon.request_id", &context.request_id);
    let route = MatchedRoute::default();
    request.extensions_mut().insert(route.clone());
    Some(ServerSpan { span, route })
}

fn known_method(method: &Method) -> Option<&'static str> {
    KNOWN_METHODS.into_iter().find(|known| *known == method.as_str())
}

/// It never has the request's own path or query, which can hold a file's name or a link's token.
struct ServerSpan {
    span: Span,
    route: MatchedRoute,
}

impl ServerSpan {
    /// The span of a streamed reply lasts until the stream ends.
    fn end_with(mut self, response: Response) -> Response {
        let status = response.status();
        self.span.set_integer("http.response.status_code", status.as_u16().into());
        if status.is_server_error() {
            self.span.fail(status.as_str());
        }
        if response.body().size_hint().exact().is_some() {
            return response;
        }
        response.map(|body| {
            Body::new(body.map_frame(move |frame| {
                let _ends_with_the_body = &self;
                frame
            }))
        })
    }
}

impl Drop for ServerSpan {
    /// Here, so that a request whose client has left is named too.
    fn drop(&mut self) {
        if let Some(route) = self.route.0.get() {
            self.span.name = format!("{} {route}", self.span.name);
            self.span.set_text("http.route", *route);
        }
    }
}
