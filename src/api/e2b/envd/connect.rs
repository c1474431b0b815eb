//! The Connect RPC protocol, with its JSON codec: framing, deadlines, keepalives and errors.

use super::account::check_user_header;
use crate::api::e2b::sandbox::Sandbox;
use crate::http::{JSON, Protocol, body, reply};
use crate::job::{Code, Problem};
use crate::services::json::parse;
use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use futures_util::stream::{self, BoxStream, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use std::convert::Infallible;
use std::time::Duration;
use tokio::time::{Instant, sleep};
use tokio_util::bytes::BytesMut;

pub const PROTOCOL: Protocol = Protocol {
    wrap: |handler| handler.route_layer(from_fn(speak)),
    idempotency_fields: None,
    ..Protocol::DEFAULT
};

pub const STREAM_TYPE: &str = "application/connect+json";
/// A frame begins with a byte of flags and four of length.
const HEAD_BYTES: usize = 5;
const END_OF_STREAM: u8 = 2;
const MAX_MESSAGE_BYTES: usize = 8 << 20;
const DEFAULT_KEEPALIVE: Duration = Duration::from_secs(90);

pub type Messages = BoxStream<'static, Result<Value, Problem>>;

#[derive(Serialize)]
struct RpcError {
    #[serde(skip)]
    status: u16,
    code: &'static str,
    message: String,
}

impl RpcError {
    fn new(problem: Problem, sandbox: &Sandbox) -> Self {
        // As `not_found`, the end of a sandbox would pass for a missing file or process.
        if sandbox.open.is_closed() {
            let message = "it was killed or reached its end of life: the sandbox was not found".to_owned();
            return Self { status: 503, code: "unavailable", message };
        }
        let (status, code) = match problem.code {
            Code::Malformed | Code::Invalid | Code::IdempotencyMismatch => (400, "invalid_argument"),
            Code::Unauthorized => (401, "unauthenticated"),
            Code::Forbidden => (403, "permission_denied"),
            Code::NotFound => (404, "not_found"),
            Code::Conflict => (409, "already_exists"),
            Code::TooLarge | Code::RateLimited | Code::QuotaExceeded | Code::DiskFull => {
                (429, "resource_exhausted")
            }
            Code::RequestTimeout => (504, "deadline_exceeded"),
            Code::SandboxFault => (500, "internal"),
            _ => (503, "unavailable"),
        };
        Self { status, code, message: problem.detail }
    }
}

/// Checks the codec and the user, and rewords a refusal.
async fn speak(Extension(sandbox): Extension<Sandbox>, request: Request, next: Next) -> Response {
    let content_type = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let media_type = content_type.unwrap_or_default().split(';').next().unwrap_or_default().trim();
    let is_stream = media_type.eq_ignore_ascii_case(STREAM_TYPE);
    if !is_stream && !media_type.eq_ignore_ascii_case(JSON) {
        let message = format!("only the JSON codec is served; send {JSON}, or {STREAM_TYPE} for a stream");
        let error = json!({ "code": "unimplemented", "message": message });
        return (StatusCode::UNSUPPORTED_MEDIA_TYPE, Json(error)).into_response();
    }
    let response = match check_user_header(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(problem) => {
            // An unread body would close the connection, which the SDK may by then have given its next request.
            let _ = body::read(request.into_body()).await;
            problem.into_response()
        }
    };
    let Some(problem) = response.extensions().get::<Problem>() else { return response };
    let error = RpcError::new(problem.clone(), &sandbox);
    if is_stream {
        return streamed(last_frame(Some(error)).into());
    }
    reply::reworded(response, error.status, error)
}

fn frame(flags: u8, message: &Value) -> Vec<u8> {
    let text = message.to_string();
    [&[flags][..], &(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

fn last_frame(error: Option<RpcError>) -> Vec<u8> {
    match error {
        Some(error) => frame(END_OF_STREAM, &json!({ "error": error })),
        None => frame(END_OF_STREAM, &json!({})),
    }
}

fn streamed(body: Body) -> Response {
    ([("content-type", STREAM_TYPE), ("x-accel-buffering", "no")], body).into_response()
}

/// Takes the first message out of `buffer`, if all of it is there.
pub fn take_message<T: DeserializeOwned>(buffer: &mut BytesMut) -> Result<Option<T>, Problem> {
    let Some([flags, length @ ..]) = buffer.first_chunk::<HEAD_BYTES>().copied() else { return Ok(None) };
    let length = u32::from_be_bytes(length) as usize;
    if flags != 0 {
        return Err(Problem::invalid("body", "send each message uncompressed, in a Connect frame"));
    } else if length > MAX_MESSAGE_BYTES {
        return Err(Problem::too_large(
            "body",
            format_args!("a message has more than {MAX_MESSAGE_BYTES} bytes"),
        ));
    } else if buffer.len() < HEAD_BYTES + length {
        return Ok(None);
    }
    parse(&buffer.split_to(HEAD_BYTES + length)[HEAD_BYTES..]).map(Some)
}

pub fn cut_short() -> Problem {
    Problem::new(Code::Malformed, "body: it ends before its message does")
}

pub fn deadline_exceeded() -> Problem {
    Problem::new(Code::RequestTimeout, "context deadline exceeded")
}

/// The one message of a request whose reply is a stream.
pub struct Framed<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Framed<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let mut buffer = BytesMut::from(body::read(request.into_body()).await?);
        take_message(&mut buffer)?.map(Self).ok_or_else(cut_short)
    }
}

/// What a request's headers ask of the stream that answers it.
pub struct Pacing {
    pub timeout_ms: Option<u64>,
    began: Instant,
    keepalive: Duration,
}

impl<S: Sync> FromRequestParts<S> for Pacing {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let keepalive = number_in(&parts.headers, "keepalive-ping-interval")?;
        Ok(Self {
            timeout_ms: number_in(&parts.headers, "connect-timeout-ms")?,
            began: Instant::now(),
            keepalive: keepalive.map_or(DEFAULT_KEEPALIVE, Duration::from_secs),
        })
    }
}

/// 0 counts as absent.
fn number_in(headers: &HeaderMap, name: &str) -> Result<Option<u64>, Problem> {
    let Some(value) = headers.get(name) else { return Ok(None) };
    match value.to_str().unwrap_or_default().parse() {
        Ok(0) => Ok(None),
        Ok(number) if value.len() <= 10 => Ok(Some(number)),
        _ => Err(Problem::invalid(name, "give a whole number of up to 10 digits")),
    }
}

impl Pacing {
    /// Waits until the call may go on no longer, and says why.
    pub async fn expired(&self, sandbox: &Sandbox) -> Problem {
        let timeout = Duration::from_millis(self.timeout_ms.unwrap_or_default());
        tokio::select! {
            () = sleep(timeout.saturating_sub(self.began.elapsed())), if self.timeout_ms.is_some() => deadline_exceeded(),
            () = sandbox.sessions.queue.closed() => Problem::stopping(),
            () = sandbox.open.until_closed() => Problem::stopping(),
        }
    }

    /// Streams `messages` up to the first problem, and `keepalive` after each silence.
    pub fn respond(self, sandbox: Sandbox, messages: Messages, keepalive: Value) -> Response {
        let frames = stream::unfold(Some((self, sandbox, messages, keepalive)), async |state| {
            let (pacing, sandbox, mut messages, keepalive) = state?;
            let next = tokio::select! {
                next = messages.next() => next,
                problem = pacing.expired(&sandbox) => Some(Err(problem)),
                () = sleep(pacing.keepalive) => Some(Ok(keepalive.clone())),
            };
            Some(match next {
                Some(Ok(message)) => (frame(0, &message), Some((pacing, sandbox, messages, keepalive))),
                Some(Err(problem)) => (last_frame(Some(RpcError::new(problem, &sandbox))), None),
                None => (last_frame(None), None),
            })
        });
        streamed(Body::from_stream(frames.map(Ok::<_, Infallible>)))
    }
}

/// The reply to a stream of requests.
pub fn respond_once(message: &Value) -> Response {
    streamed([frame(0, message), last_frame(None)].concat().into())
}
