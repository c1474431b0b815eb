//! Bounds the memory of request bodies, however many there are and however slow their clients.
//!
//! A large body waits for a permit before the rest of it is read, and keeps that permit until it is answered.

use super::body::next_chunk;
use crate::job::{Code, MIB, Problem};
use crate::layers::Caller;
use crate::shares::{Permit, Shares};
use axum::body::{Body, Bytes, HttpBody};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

/// Up to this, a body is not counted. A client that sends slowly holds no permit before this.
const SMALL_BYTES: usize = 64 * 1024;
const ALL_MB: u32 = 192;
const EACH_TENANT_MB: u32 = 128;
/// A body has this long to pass [`SMALL_BYTES`]. It then has as long again,
/// and a second more for each [`SLOWEST_RATE`] bytes.
const HEAD_START: Duration = Duration::from_secs(30);
const SLOWEST_RATE: u64 = 256 * 1024;

pub struct BodyBudget {
    /// In KiB.
    bodies: Shares,
}

/// Whatever keeps working on a request after its client has left must keep this too.
#[derive(Clone)]
pub struct BodyPermit {
    _permit: Arc<Permit>,
}

impl Default for BodyBudget {
    fn default() -> Self {
        Self { bodies: Shares::new(EACH_TENANT_MB as usize * 1024, ALL_MB as usize * 1024) }
    }
}

impl BodyBudget {
    async fn permit(&self, tenant: &str, bytes: u64) -> BodyPermit {
        let kib = bytes.div_ceil(1024).min(u64::from(EACH_TENANT_MB) * 1024) as u32;
        BodyPermit { _permit: Arc::new(self.bodies.of(tenant).acquire(kib).await) }
    }

    /// Reads a whole body. A large one comes with its permit.
    pub async fn read(
        &self,
        caller: &Caller,
        mut body: Body,
    ) -> Result<(Bytes, Option<BodyPermit>), Problem> {
        let limit = u64::from(caller.config.server.max_body_mb) * MIB;
        let mut bytes = Vec::new();
        if within(HEAD_START, fill(&mut bytes, &mut body, SMALL_BYTES, limit)).await? {
            return Ok((bytes.into(), None));
        }
        let size = body.size_hint().exact().map_or(limit, |rest| bytes.len() as u64 + rest);
        let permit = self.permit(caller.tenant.name(), size).await;
        bytes.reserve_exact(body.size_hint().lower() as usize);
        let allowed = HEAD_START + Duration::from_secs(size / SLOWEST_RATE);
        within(allowed, fill(&mut bytes, &mut body, usize::MAX, limit)).await?;
        Ok((bytes.into(), Some(permit)))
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
