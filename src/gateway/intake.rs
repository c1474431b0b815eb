//! Bounds what requests and replies hold in memory, however many there are and however slow their clients.
//!
//! A large body waits for room before the rest of it is read, and keeps that room until it is answered. A large
//! reply counts against its tenant until it is sent, and a tenant with too much unsent starts no more work.

use super::app::App;
use super::batch_budget::BatchBudget;
use super::body::next_chunk;
use super::server::Peer;
use crate::job::{Code, MIB, Problem};
use crate::layers::{Caller, Unsent};
use crate::shares::{Permit, Shares};
use axum::Extension;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::BodyExt;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

/// Up to this, a body or reply is not counted. A client that sends slowly takes no room before this.
const SMALL_BYTES: usize = 64 * 1024;
const ALL_MB: u32 = 192;
const EACH_TENANT_MB: u32 = 128;
/// A body has this long to pass [`SMALL_BYTES`]. It then has as long again, and a second more for each [`SLOWEST_RATE`] bytes.
const HEAD_START: Duration = Duration::from_secs(30);
const SLOWEST_RATE: u64 = 256 * 1024;

pub struct Intake {
    /// In KiB.
    bodies: Shares,
    pub batches: BatchBudget,
}

/// Whatever keeps working on a request after its client has left must keep this too.
#[derive(Clone)]
pub struct Room {
    _permit: Arc<Permit>,
}

impl Default for Intake {
    fn default() -> Self {
        Self {
            bodies: Shares::new(EACH_TENANT_MB as usize * 1024, ALL_MB as usize * 1024),
            batches: BatchBudget::default(),
        }
    }
}

impl Intake {
    async fn room(&self, tenant: &str, bytes: u64) -> Room {
        let kib = bytes.div_ceil(1024).min(u64::from(EACH_TENANT_MB) * 1024) as u32;
        Room { _permit: Arc::new(self.bodies.of(tenant).acquire(kib).await) }
    }

    async fn read(&self, caller: &Caller, mut body: Body) -> Result<(Bytes, Option<Room>), Problem> {
        let (limit, mut bytes) = (u64::from(caller.config.server.max_body_mb) * MIB, Vec::new());
        if within(HEAD_START, fill(&mut bytes, &mut body, SMALL_BYTES, limit)).await? {
            return Ok((bytes.into(), None));
        }
        let size = body.size_hint().exact().map_or(limit, |rest| bytes.len() as u64 + rest);
        let room = self.room(caller.tenant.name(), size).await;
        bytes.reserve_exact(body.size_hint().lower() as usize);
        let allowed = HEAD_START + Duration::from_secs(size / SLOWEST_RATE);
        within(allowed, fill(&mut bytes, &mut body, usize::MAX, limit)).await?;
        Ok((bytes.into(), Some(room)))
    }
}

async fn within<T>(allowed: Duration, read: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
    let too_slow =
        |_| Problem::new(Code::RequestTimeout, format!("body: it did not arrive within {allowed:?}"));
    timeout(allowed, read).await.map_err(too_slow)?
}

/// Reads until `bytes` has passed `enough`, and says whether the body ended first.
async fn fill(bytes: &mut Vec<u8>, body: &mut Body, enough: usize, limit: u64) -> Result<bool, Problem> {
    loop {
        if bytes.len() as u64 + body.size_hint().lower() > limit {
            return Err(Problem::too_large(
                "body",
                format_args!("is larger than {limit} bytes ({} MiB)", limit >> 20),
            ));
        } else if bytes.len() > enough {
            return Ok(false);
        }
        match next_chunk(body).await? {
            Some(chunk) => bytes.extend_from_slice(&chunk),
            None => return Ok(true),
        }
    }
}

struct Counted {
    bytes: Bytes,
    _unsent: Unsent,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// `buffers` is false for a route that streams its request's body.
pub async fn bound(
    State((app, buffers)): State<(Arc<App>, bool)>,
    Extension(caller): Extension<Caller>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let (tenant, (mut parts, mut body), mut room) = (caller.tenant.name(), request.into_parts(), None);
    parts.extensions.get::<Peer>().map_or(Ok(()), |peer| peer.connection.belongs_to(&caller.tenant))?;
    app.stack.queue.drained(tenant).await;
    if buffers {
        let bytes;
        (bytes, room) = app.intake.read(&caller, body).await?;
        body = bytes.into();
        parts.extensions.insert(room.clone());
    }
    let response = next.run(Request::from_parts(parts, body)).await;
    drop(room);
    if response.body().size_hint().exact().is_none_or(|size| size <= SMALL_BYTES as u64) {
        return Ok(response);
    }
    let (mut parts, body) = response.into_parts();
    // A stored reply has been counted since before it was read.
    let _so_far = parts.extensions.remove::<Arc<Unsent>>();
    let bytes = body.collect().await.map_err(Problem::fault)?.to_bytes();
    let counted = Counted { _unsent: app.stack.queue.unsent(tenant, bytes.len() as u64), bytes };
    Ok(Response::from_parts(parts, Bytes::from_owner(counted).into()))
}
