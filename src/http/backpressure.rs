//! Slows down a tenant whose clients do not read their replies.
//!
//! A large reply counts against its tenant in [`UnsentReplies`] until it is sent. While a tenant has too much
//! unsent, [`apply`] holds back its new requests, and [`WriteTimeout`] closes its stalled connections sooner.

use super::body_budget::BodyBudget;
use super::connection::{Connection, Peer};
use crate::job::Problem;
use crate::layers::{Caller, Unsent, UnsentReplies};
use axum::Extension;
use axum::body::{Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::BodyExt;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

/// A reply up to this size is not counted.
const SMALL_REPLY_BYTES: u64 = 64 * 1024;
/// A reader that takes less than this is stalled.
const PROGRESS_BYTES: usize = 256 * 1024;
const LONGEST_STALL: Duration = Duration::from_secs(60);
/// While its tenant's work waits for replies to be read.
const LONGEST_STALL_WHILE_PAUSED: Duration = Duration::from_secs(3);
const STALL_CHECK: Duration = Duration::from_millis(500);

/// The state of [`apply`] for one route.
#[derive(Clone)]
pub struct BodyLimits {
    pub budget: Arc<BodyBudget>,
    pub unsent: Arc<UnsentReplies>,
    /// The handler reads the body as it arrives, so it is not read here.
    pub streams_body: bool,
}

pub async fn apply(
    State(limits): State<BodyLimits>,
    caller: Option<Extension<Caller>>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    // A scraper is no tenant, and the one route that it may use reads no body.
    let Some(Extension(caller)) = caller else { return Ok(next.run(request).await) };
    let tenant = caller.tenant.name();
    let (mut parts, mut body) = request.into_parts();
    if let Some(peer) = parts.extensions.get::<Peer>() {
        peer.connection.assign_to(&caller.tenant)?;
    }
    limits.unsent.wait_while_paused(tenant).await;
    let mut body_permit = None;
    if !limits.streams_body {
        let (bytes, permit) = limits.budget.read(&caller, body).await?;
        body = bytes.into();
        parts.extensions.insert(permit.clone());
        body_permit = permit;
    }
    let response = next.run(Request::from_parts(parts, body)).await;
    drop(body_permit);
    count_until_sent(response, tenant, &limits.unsent).await
}

async fn count_until_sent(
    response: Response,
    tenant: &str,
    unsent: &Arc<UnsentReplies>,
) -> Result<Response, Problem> {
    if response.body().size_hint().exact().is_none_or(|size| size <= SMALL_REPLY_BYTES) {
        return Ok(response);
    }
    let (mut parts, body) = response.into_parts();
    // A handler may have counted its reply already. That count ends only after this one has begun.
    let _earlier_count = parts.extensions.remove::<Arc<Unsent>>();
    let bytes = body.collect().await.map_err(Problem::fault)?.to_bytes();
    let counted = CountedReply { _unsent: unsent.count(tenant, bytes.len() as u64), bytes };
    Ok(Response::from_parts(parts, Bytes::from_owner(counted).into()))
}

/// hyper drops this once it has written the last byte.
struct CountedReply {
    bytes: Bytes,
    _unsent: Unsent,
}

impl AsRef<[u8]> for CountedReply {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A stream whose writes fail once its reader has stalled for too long.
pub struct WriteTimeout<S> {
    stream: S,
    unsent: Arc<UnsentReplies>,
    connection: Arc<Connection>,
    stall: Option<Stall>,
}

struct Stall {
    since: Instant,
    written: usize,
    check: Pin<Box<Sleep>>,
}

impl<S> WriteTimeout<S> {
    pub fn new(stream: S, unsent: Arc<UnsentReplies>, connection: Arc<Connection>) -> Self {
        Self { stream, unsent, connection, stall: None }
    }

    fn check_stall(
        &mut self,
        context: &mut Context,
        write: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(outcome) = write {
            if let Some(stall) = &mut self.stall {
                stall.written += outcome.as_ref().unwrap_or(&0);
                if stall.written >= PROGRESS_BYTES {
                    self.stall = None;
                }
            }
            return Poll::Ready(outcome);
        }
        let stall = self.stall.get_or_insert_with(|| Stall {
            since: Instant::now(),
            written: 0,
            check: Box::pin(sleep(STALL_CHECK)),
        });
        while stall.check.as_mut().poll(context).is_ready() {
            let is_paused =
                self.connection.tenant().is_some_and(|tenant| self.unsent.is_paused(tenant.name()));
            let allowed = if is_paused { LONGEST_STALL_WHILE_PAUSED } else { LONGEST_STALL };
            if stall.since.elapsed() > allowed {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            stall.check.as_mut().reset(Instant::now() + STALL_CHECK);
        }
        Poll::Pending
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WriteTimeout<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WriteTimeout<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let write = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        self.check_stall(context, write)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// Everything has been written, so the reader has caught up.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let flush = Pin::new(&mut self.stream).poll_flush(context);
        self.check_stall(context, flush.map_ok(|()| PROGRESS_BYTES)).map_ok(drop)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let shutdown = Pin::new(&mut self.stream).poll_shutdown(context);
        self.check_stall(context, shutdown.map_ok(|()| 0)).map_ok(drop)
    }
}
