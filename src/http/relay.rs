//! Passes one request to another HTTP server and its reply back, streaming both, WebSockets included.
//!
//! The other server may be hostile. This file bounds its reply's head and keeps it from affecting the client's
//! connection. Which end-to-end headers may pass is for the caller to decide.

use crate::job::{Code, Problem};
use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, header};
use axum::response::Response;
use futures_util::StreamExt;
use http_body_util::BodyExt;
use hyper::client::conn::http1;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use std::sync::Arc;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, copy, split};
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

/// The largest head that a reply may have, and the size of the pieces in which its body is read.
const BUFFER_BYTES: usize = 64 * 1024;
/// These describe one connection, so a proxy does not pass them on. Nor does it those that `Connection` names.
const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "expect",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// A client's request without its hop-by-hop headers. The caller may change its target and its headers.
pub struct Relay {
    pub request: Request,
    /// The client's connection, if it has asked for a WebSocket.
    client_upgrade: Option<OnUpgrade>,
    is_chunked: bool,
}

/// The other server.
pub struct Upstream<S, F> {
    pub stream: S,
    /// For messages, such as "port 8000 in the session".
    pub name: String,
    /// How long the reply's head may take, from the last piece of the request that was sent.
    pub head_timeout: Duration,
    /// The exchange is broken off when this completes. It is dropped when the exchange ends.
    pub cut_off: F,
}

impl Relay {
    pub fn new(mut request: Request) -> Result<Self, Problem> {
        if request.method() == Method::CONNECT {
            return Err(Problem::new(Code::MethodNotAllowed, "CONNECT is not passed on; use a WebSocket"));
        }
        // No other upgrade is passed on. After one to HTTP/2, the server would write its own headers unchecked.
        let wants_websocket = request.method() == Method::GET && names_websocket(request.headers());
        let client_upgrade = if wants_websocket { request.extensions_mut().remove() } else { None };
        let is_chunked = remove_hop_by_hop(request.headers_mut());
        Ok(Self { request, client_upgrade, is_chunked })
    }

    pub async fn send<S, F>(self, upstream: Upstream<S, F>) -> Result<Response, Problem>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
        F: Future<Output = ()> + Send + 'static,
    {
        let Self { mut request, client_upgrade, is_chunked } = self;
        let Upstream { stream, name, head_timeout, cut_off } = upstream;
        let failed = |why: String| Problem::new(Code::BadGateway, format!("{name} {why}"));
        *request.version_mut() = Version::HTTP_11;
        if client_upgrade.is_some() {
            add_websocket_upgrade(request.headers_mut());
        }
        if is_chunked {
            request.headers_mut().insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let progress = Arc::new(Notify::new());
        let request = request.map(|body| reporting_progress(body, progress.clone()));

        let handshake =
            http1::Builder::new().max_buf_size(BUFFER_BYTES).handshake(TokioIo::new(stream)).await;
        let (mut sender, connection) = handshake.map_err(Problem::fault)?;
        let (upgrades_sender, upgrades) = oneshot::channel();
        let exchange = async move {
            // An error reaches whoever waits for the reply, or reads its body.
            let _ = connection.with_upgrades().await;
            if let Ok((client, server)) = upgrades.await {
                splice(client, server).await;
            }
        };
        let task = AbortOnDropHandle::new(tokio::spawn(async move {
            tokio::select! {
                () = exchange => {}
                () = cut_off => {}
            }
        }));

        let mut reply = match unless_stalled(sender.send_request(request), &progress, head_timeout).await {
            Some(Ok(reply)) => reply,
            Some(Err(error)) => return Err(failed(format!("gave no valid HTTP reply: {error}"))),
            None => return Err(failed(format!("did not begin its reply within {head_timeout:?}"))),
        };
        // A new response, so that the server's reason phrase and HTTP version are left behind.
        let mut response = Response::new(Body::empty());
        *response.status_mut() = reply.status();
        *response.headers_mut() = reply.headers().clone();
        remove_hop_by_hop(response.headers_mut());
        if reply.status() == StatusCode::SWITCHING_PROTOCOLS {
            let (Some(client), true) = (client_upgrade, names_websocket(reply.headers())) else {
                return Err(failed("switched to a protocol that was not asked for".to_owned()));
            };
            add_websocket_upgrade(response.headers_mut());
            let _ = upgrades_sender.send((client, hyper::upgrade::on(&mut reply)));
            task.detach();
            return Ok(response);
        }
        // The stream leaves trailers out. It also states no size, which would have the body read into memory.
        let chunks = reply.into_body().into_data_stream().map(move |chunk| {
            let _runs_while_the_body_is_read = &task;
            chunk
        });
        *response.body_mut() = Body::from_stream(chunks);
        Ok(response)
    }
}

fn names_websocket(headers: &HeaderMap) -> bool {
    headers.get(header::UPGRADE).is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

fn add_websocket_upgrade(headers: &mut HeaderMap) {
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
}

/// Gives whether the body was chunked.
fn remove_hop_by_hop(headers: &mut HeaderMap) -> bool {
    let is_chunked = headers.contains_key(header::TRANSFER_ENCODING);
    if is_chunked {
        // Where a message has both, its length is false.
        headers.remove(header::CONTENT_LENGTH);
    }
    let mut named = Vec::new();
    for list in headers.get_all(header::CONNECTION) {
        for name in list.as_bytes().split(|byte| *byte == b',') {
            named.extend(HeaderName::from_bytes(name.trim_ascii()));
        }
    }
    for name in named {
        headers.remove(name);
    }
    for name in HOP_BY_HOP {
        headers.remove(name);
    }
    is_chunked
}

fn reporting_progress(body: Body, progress: Arc<Notify>) -> Body {
    Body::new(body.map_frame(move |frame| {
        progress.notify_one();
        frame
    }))
}

/// `None` if `longest` passes with neither a result nor progress.
async fn unless_stalled<T>(work: impl Future<Output = T>, progress: &Notify, longest: Duration) -> Option<T> {
    let stalled = async { while timeout(longest, progress.notified()).await.is_ok() {} };
    tokio::select! {
        result = work => Some(result),
        () = stalled => None,
    }
}

/// Copies both ways until either side closes. A WebSocket has no use for a half-closed connection, and a
/// server could hold one open for ever.
async fn splice(client: OnUpgrade, server: OnUpgrade) {
    let Ok((client, server)) = tokio::try_join!(client, server) else { return };
    let (mut from_client, mut to_client) = split(TokioIo::new(client));
    let (mut from_server, mut to_server) = split(TokioIo::new(server));
    let upload = async {
        // If the server has stopped reading, its last frames must still reach the client.
        if copy(&mut from_client, &mut to_server).await.is_err() {
            let _ = copy(&mut from_client, &mut tokio::io::sink()).await;
        }
    };
    tokio::select! {
        () = upload => {}
        _ = copy(&mut from_server, &mut to_client) => {}
    }
    drop((from_server, to_server));
    let _ = to_client.shutdown().await;
}
