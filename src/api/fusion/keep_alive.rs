//! Keeps a client from giving up on a reply that is late only because the host is busy.
//!
//! verl waits for a silent server no longer than the request's two timeouts and ten seconds, and then scores the
//! program as failed. Shortly before that, the reply is begun as a 200, and a space is sent each second until
//! the JSON is ready. A refusal that comes later still is a `SandboxError` in that body.

use crate::trace;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::header;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use std::time::Duration;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

const INTERVAL: Duration = Duration::from_secs(1);
/// Of verl's ten seconds, the rest is left for the request's own way here.
const GRACE: Duration = Duration::from_secs(5);

/// Lets the route, which alone knows the request's timeouts, say when the spaces should begin.
#[derive(Clone, Default)]
pub struct KeepAlive(CancellationToken);

impl KeepAlive {
    /// The countdown runs until its handle is dropped.
    pub fn begin_after(self, timeouts: Duration) -> AbortOnDropHandle<()> {
        AbortOnDropHandle::new(tokio::spawn(async move {
            sleep(timeouts + GRACE).await;
            self.0.cancel();
        }))
    }
}

pub async fn when_late(mut request: Request, next: Next) -> Response {
    let late = KeepAlive::default();
    request.extensions_mut().insert(late.clone());
    let mut reply = Box::pin(next.run(request));
    if let Some(response) = late.0.run_until_cancelled(&mut reply).await {
        return response;
    }
    // A task, so that the job goes on even while the client reads nothing.
    let reply = AbortOnDropHandle::new(tokio::spawn(trace::carry(reply)));
    let parts = stream::unfold(Some(reply), async |reply| {
        let mut reply = reply?;
        match timeout(INTERVAL, &mut reply).await {
            Ok(response) => Some((response.ok()?.into_body(), None)),
            Err(_) => Some((Body::from(Bytes::from_static(b" ")), Some(reply))),
        }
    });
    let body = Body::from_stream(parts.flat_map(Body::into_data_stream));
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}
