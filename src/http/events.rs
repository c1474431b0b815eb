//! Server-sent events. A route answers as it always does, and that reply becomes the stream's last event.

use crate::job::Problem;
use crate::layers::Queue;
use crate::runner::Stream;
use crate::services::job_events::{Event, Follower, JobEvents};
use crate::services::rejection::ProblemBody;
use crate::trace;
use axum::body::{Body, Bytes};
use axum::extract::{FromRequestParts, Request};
use axum::http::{HeaderValue, header, request::Parts};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use serde_json::json;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::task::AbortOnDropHandle;

pub const MEDIA_TYPE: &str = "text/event-stream";
const HEADERS: [(&str, &str); 3] =
    [("content-type", MEDIA_TYPE), ("cache-control", "no-cache"), ("x-accel-buffering", "no")];
/// A comment is sent after this much silence, so that proxies keep the connection.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

impl<S: Sync> FromRequestParts<S> for Follower {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(parts.extensions.remove().unwrap_or_default())
    }
}

/// A refusal that comes before the first event is a plain problem, with its status.
pub async fn when_asked(mut request: Request, next: Next) -> Result<Response, Problem> {
    let names_events = |accept: &HeaderValue| {
        accept.to_str().is_ok_and(|accept| accept.to_ascii_lowercase().contains(MEDIA_TYPE))
    };
    if !request.headers().get_all(header::ACCEPT).iter().any(names_events) {
        return Ok(next.run(request).await);
    }
    let job_events = Arc::new(JobEvents::default());
    request.extensions_mut().insert(Follower(Some(job_events.clone())));
    // A task, so that it goes on while the client is slow, and ends when the client leaves.
    let mut work = AbortOnDropHandle::new(tokio::spawn(trace::carry(next.run(request))));
    tokio::select! {
        biased;
        () = job_events.first_event() => {}
        reply = &mut work => {
            let mut reply = reply.map_err(Problem::fault)?;
            if !reply.status().is_success() {
                return Ok(reply);
            }
            let headers = std::mem::take(reply.headers_mut());
            end(&job_events, reply).await;
            let mut response = respond(job_events, async {});
            for (name, value) in headers.iter().filter(|(name, _)| !name.as_str().starts_with("content-")) {
                response.headers_mut().insert(name, value.clone());
            }
            return Ok(response);
        }
    }
    Ok(respond(job_events.clone(), async move {
        end(&job_events, work.await.map_err(Problem::fault).into_response()).await
    }))
}

pub async fn end(job_events: &JobEvents, reply: Response) {
    let succeeded = reply.status().is_success();
    let body = reply.into_body().collect().await.map(|body| body.to_bytes()).unwrap_or_default();
    job_events.end(if succeeded { Ok(body) } else { Err(body) });
}

/// Streams a job's events. `source` runs for as long as the client stays.
pub fn respond(job_events: Arc<JobEvents>, source: impl Future<Output = ()> + Send + 'static) -> Response {
    let following = (job_events.reader(), AbortOnDropHandle::new(tokio::spawn(source)));
    let frames = stream::unfold(following, async |(mut reader, source)| {
        let frames = match tokio::time::timeout(KEEP_ALIVE, reader.next()).await {
            Ok(event) => frame(event?).to_vec(),
            Err(_) => vec![Bytes::from_static(b":\n\n")],
        };
        Some((stream::iter(frames), (reader, source)))
    });
    (HEADERS, Body::from_stream(frames.flatten().map(Ok::<_, Infallible>))).into_response()
}

pub struct SentEvent {
    pub name: &'static str,
    /// What a client that reconnects gives as `Last-Event-ID`.
    pub id: Option<String>,
    pub data: serde_json::Value,
}

/// Streams events that are not a job's. A problem is the last event, and so is the daemon's stop.
pub fn send_all(
    events: impl futures_util::Stream<Item = Result<SentEvent, Problem>> + Send + 'static,
    queue: Arc<Queue>,
) -> Response {
    let frames = stream::unfold(Some((events.boxed(), queue)), async |source| {
        let (mut events, queue) = source?;
        let next = tokio::select! {
            next = tokio::time::timeout(KEEP_ALIVE, events.next()) => next,
            () = queue.closed() => Ok(Some(Err(Problem::stopping()))),
        };
        let frame = match next {
            Err(_) => ":\n\n".to_owned(),
            Ok(event) => match event? {
                Ok(SentEvent { name, id: Some(id), data }) => {
                    format!("event: {name}\nid: {id}\ndata: {data}\n\n")
                }
                Ok(SentEvent { name, id: None, data }) => format!("event: {name}\ndata: {data}\n\n"),
                Err(problem) => {
                    return Some((
                        format!("event: error\ndata: {}\n\n", json!(ProblemBody::from(problem))),
                        None,
                    ));
                }
            },
        };
        Some((frame, Some((events, queue))))
    });
    (HEADERS, Body::from_stream(frames.map(Ok::<_, Infallible>))).into_response()
}

/// In parts, so that a large result is not copied. Compact JSON has no line break to escape.
fn frame(event: Event) -> [Bytes; 3] {
    let (name, data) = match event {
        Event::Started { id, attempt } => {
            ("started", json!({ "id": id, "attempt": attempt }).to_string().into())
        }
        Event::Output(stream, text) => (
            if stream == Stream::Stdout { "stdout" } else { "stderr" },
            json!({ "text": text }).to_string().into(),
        ),
        Event::Progress(progress) => ("progress", progress.to_string().into()),
        Event::Ended(Ok(result)) => ("result", result),
        Event::Ended(Err(problem)) => ("error", problem),
    };
    [format!("event: {name}\ndata: ").into(), data, Bytes::from_static(b"\n\n")]
}
