//! Puts the idempotency layer around a POST that carries a key, or asks for a derived one.

use super::body;
use super::body_budget::BodyPermit;
use super::protocol::ReadFields;
use super::reply::{PROBLEM_TYPE, Provisional};
use crate::audit::sha256;
use crate::config::tuning;
use crate::job::{Code, Problem};
use crate::layers::{Caller, Claim, Idempotency, Key, Operation, StoredReply};
use crate::services::{CurrentSnapshot, Shutdown, Snapshot};
use crate::trace;
use axum::Extension;
use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http_body_util::BodyExt;
use serde_json::Value;
use std::sync::Arc;

const MAX_KEY_CHARS: usize = 255;

/// An id that a request with an `Idempotency-Key` keeps if a crash makes it run again.
#[derive(Clone)]
pub struct WorkId(pub String);

/// The same for every repeat of a request that gave a key, and for no other.
#[derive(Clone)]
pub struct KeyDigest(pub String);

/// On a response: how long to replay it.
#[derive(Clone)]
pub struct KeepFor(pub std::time::Duration);

/// Gives the reply to use if a crash cuts this request short. `None` if the work can safely be done again.
pub type AfterCrash = fn(&KeyedRequest) -> Option<CrashReply>;

/// The state of [`run_once`] for one route.
pub(super) struct Replay {
    pub idempotency: Arc<Idempotency>,
    pub snapshot: Arc<CurrentSnapshot>,
    pub shutdown: Arc<Shutdown>,
    pub read_fields: ReadFields,
    pub operation: Option<&'static str>,
    pub after_crash: AfterCrash,
}

/// A request that has an idempotency key.
pub struct KeyedRequest<'a> {
    pub snapshot: &'a Snapshot,
    pub caller: &'a Caller,
    pub path: &'a str,
    pub fields: &'a Value,
}

/// Makes the reply, in the route's own shape, for work that a crash cut and that may have had effects.
pub type CrashReply = Box<dyn FnOnce(WorkId) -> Response + Send>;

pub(super) async fn run_once(
    State(state): State<Arc<Replay>>,
    Extension(caller): Extension<Caller>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let Some(key) = key(request.headers())? else { return Ok(next.run(request).await) };
    let (mut parts, payload) = request.into_parts();
    let payload = body::read(payload).await?;
    let route = parts.uri.path();
    let settings = &caller.config.idempotency;
    let keep = match state.operation {
        Some(name) => settings.keep(name),
        None => settings.keep.0,
    };
    let fields = (state.read_fields)(&parts, &payload)?;
    let crash_reply = (state.after_crash)(&KeyedRequest {
        snapshot: &state.snapshot.get(),
        caller: &caller,
        path: route,
        fields: &fields,
    });
    let is_given = matches!(key, Key::Given(_));
    let operation = Operation {
        tenant: caller.tenant.name().to_owned(),
        name: route.to_owned(),
        has_effects: crash_reply.is_some(),
        fingerprint: Idempotency::fingerprint(route, fields),
        keep: if matches!(key, Key::Derived { sticky: false }) { keep.min(settings.window.0) } else { keep },
        keep_faults: settings.keep_faults.0.min(tuning::Idempotency::LONGEST_FOR_FAULTS),
        key,
    };
    let window = operation.keep;
    if let Key::Given(key) = &operation.key {
        parts.extensions.insert(KeyDigest(sha256(
            serde_json::json!([operation.tenant, key, operation.fingerprint]).to_string(),
        )));
    }
    // A task of its own, so that the work goes on if the client leaves.
    let tasks = state.shutdown.tasks.clone();
    let work = async move {
        let _body_permit = parts.extensions.remove::<Option<BodyPermit>>();
        let claim = state.shutdown.interrupt.run_until_cancelled(state.idempotency.claim(operation)).await;
        let (mut guard, response) = match claim.ok_or_else(Problem::stopping)?? {
            Claim::Replay(reply, unsent) => {
                return Ok((unsent.map(Arc::new).map(Extension), replay(reply)).into_response());
            }
            Claim::Won(guard) => {
                parts.extensions.insert(WorkId(guard.work_id.clone()));
                (guard, next.run(Request::from_parts(parts, payload.into())).await)
            }
            Claim::Interrupted(guard) => {
                let response = crash_reply.expect("it has effects")(WorkId(guard.work_id.clone()));
                (guard, response)
            }
        };
        let (parts, body) = response.into_parts();
        let body: Bytes = body.collect().await.map_err(Problem::fault)?.to_bytes();
        if let Some(KeepFor(keep)) = parts.extensions.get() {
            guard.keep_for(if is_given { *keep } else { window.min(*keep) });
        }
        let provisional = parts.extensions.get::<Provisional>().is_some();
        guard
            .finish(&StoredReply { status: parts.status.as_u16(), body: body.to_vec(), provisional })
            .await?;
        Ok(Response::from_parts(parts, Body::from(body)))
    };
    tasks.spawn(trace::carry(work)).await.map_err(Problem::fault)?
}

fn key(headers: &HeaderMap) -> Result<Option<Key>, Problem> {
    let malformed = |detail: &str| Err(Problem::new(Code::Malformed, detail));
    if let Some(value) = headers.get("idempotency-key") {
        let text = std::str::from_utf8(value.as_bytes()).unwrap_or_default().trim();
        // The draft standard quotes it, and most clients do not.
        let text = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
        return match text.chars().count() {
            1..=MAX_KEY_CHARS => Ok(Some(Key::Given(text.to_owned()))),
            _ => malformed(&format!("Idempotency-Key: give 1 to {MAX_KEY_CHARS} characters of UTF-8")),
        };
    }
    match headers.get("idempotency-derive").map(|value| value.as_bytes().to_ascii_lowercase()).as_deref() {
        None => Ok(None),
        Some(b"window") => Ok(Some(Key::Derived { sticky: false })),
        Some(b"sticky") => Ok(Some(Key::Derived { sticky: true })),
        Some(_) => malformed("Idempotency-Derive: give `window` or `sticky`"),
    }
}

fn replay(reply: StoredReply) -> Response {
    let status = StatusCode::from_u16(reply.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let content_type = if status.is_success() { "application/json" } else { PROBLEM_TYPE };
    (status, [(header::CONTENT_TYPE.as_str(), content_type), ("idempotent-replayed", "true")], reply.body)
        .into_response()
}
