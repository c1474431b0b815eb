//! The [`Store`] trait, which SQLite and Redis both implement, and the types that it takes and returns.

use super::Changes;
use super::clock::Micros;
use super::condition::Condition;
use super::usage::{DailyUsage, UsageBatch};
use crate::config::store::{Credentials, Store as Settings};
use crate::job::{Code, Problem};
use async_trait::async_trait;
use std::sync::Arc;
use std::time::Duration;

/// The version of the tables, the Redis keys and the records in both.
pub(super) const FORMAT: u32 = 1;

pub type StoreResult<T> = Result<T, Problem>;

#[derive(Clone, Debug)]
pub struct Rate {
    pub key: String,
    pub requests: u64,
    pub per: Duration,
    /// Makes it a token bucket of this size; otherwise it is an exact sliding window.
    pub burst: Option<u64>,
}

impl Rate {
    /// The time in which a bucket gains one token, rounded up.
    pub(super) fn interval(&self) -> Micros {
        (self.per.as_micros() as u64).div_ceil(self.requests) as Micros
    }
}

/// One rate, after a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateState {
    /// Whether this rate had room. The request was counted only if all of its rates had.
    pub had_room: bool,
    pub remaining: u64,
    /// The time until `remaining` next rises.
    pub next: Duration,
}

/// An amount to add to a counter.
#[derive(Clone, Debug)]
pub struct Charge {
    pub key: String,
    pub amount: u64,
    pub limit: Option<u64>,
    /// When the counter may be forgotten.
    pub expires: Micros,
}

/// Names a reservation. If its owner's lease runs out first, it is refunded.
#[derive(Clone, Debug)]
pub struct Hold {
    pub owner: String,
    pub id: String,
}

/// A stored value. Its stamp identifies the write that made it, for the compare-and-swap in [`Store::swap`].
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub stamp: String,
    pub value: Vec<u8>,
}

impl Record {
    /// A value that is one line of JSON, then any bytes.
    pub fn join(stamp: String, header: &impl serde::Serialize, body: &[u8]) -> Self {
        Self { stamp, value: [serde_json::json!(header).to_string().as_bytes(), b"\n", body].concat() }
    }

    /// `None` if it is damaged.
    pub fn split<T: serde::de::DeserializeOwned>(&self) -> Option<(T, &[u8])> {
        let mut parts = self.value.splitn(2, |byte| *byte == b'\n');
        Some((serde_json::from_slice(parts.next()?).ok()?, parts.next().unwrap_or_default()))
    }
}

/// What one tenant's queue may hold.
#[derive(Clone, Copy, Debug)]
pub struct Capacity {
    pub jobs: u64,
    pub bytes: u64,
}

/// A node's request for a queued job.
pub struct Claimant<'a> {
    pub node: &'a str,
    /// The jobs that it is working on. Any other that it once claimed is given to it again.
    pub held: &'a [String],
    /// Whether it may take the jobs of nodes whose lease has ended.
    pub takes_over: bool,
}

#[derive(Debug, PartialEq)]
pub struct QueuedJob {
    pub id: String,
    pub payload: Vec<u8>,
    /// Since it was queued.
    pub waited: Duration,
}

/// A job in a queue, without its payload.
pub struct QueueEntry {
    pub tenant: String,
    pub id: String,
    pub queued_at: Micros,
}

#[async_trait]
pub trait Store: Send + Sync {
    /// Whether other daemons may be using the same store, as with Redis.
    fn is_shared(&self) -> bool;

    /// Where to wait for something in the store to change.
    fn changes(&self) -> &Arc<Changes>;

    /// Takes new passwords, certificates and Sentinels, for the connections that it makes from now on.
    fn reload(&self, _settings: &Settings, _credentials: &Credentials) -> anyhow::Result<()> {
        Ok(())
    }

    /// Brings [`Self::conditions`] up to date. Each heartbeat calls it.
    async fn inspect(&self) -> StoreResult<()> {
        Ok(())
    }

    fn conditions(&self) -> Vec<Condition> {
        Vec::new()
    }

    /// The clock that every daemon on this store shares.
    fn now(&self) -> Micros;

    /// Counts the request `id` against every rate, or against none.
    async fn take_rates(&self, id: &str, rates: &[Rate]) -> StoreResult<Vec<RateState>>;
    /// Undoes [`Self::take_rates`] for a request that was then refused.
    async fn return_rates(&self, id: &str, rates: &[Rate]) -> StoreResult<()>;

    /// Adds every charge, or none, in which case it returns the index of the first that would exceed its
    /// limit. Repeating a hold changes nothing, so it is safe to retry after a crash.
    async fn reserve(&self, hold: &Hold, charges: &[Charge]) -> StoreResult<Option<usize>>;
    /// Replaces each reserved amount with the one at the same index of `used`, or with 0 if `used` is
    /// shorter. Only the first call for a hold has an effect, and returns true.
    async fn settle(&self, hold: &Hold, used: &[u64]) -> StoreResult<bool>;
    async fn counters(&self, keys: &[String]) -> StoreResult<Vec<u64>>;

    /// Sets an owner's lease to end after `lease`. Gives false if it had none: it is new, or was swept away.
    async fn renew(&self, owner: &str, lease: Duration) -> StoreResult<bool>;
    async fn is_alive(&self, owner: &str) -> StoreResult<bool>;
    /// Refunds the holds of owners whose lease has ended, and forgets what has expired.
    async fn sweep(&self) -> StoreResult<()>;

    /// Reads a record. If it is larger than `most` bytes, returns `Err` with its size instead.
    async fn get_up_to(&self, key: &str, most: u32) -> StoreResult<Option<Result<Record, u64>>>;
    async fn get(&self, key: &str) -> StoreResult<Option<Record>> {
        // Neither store can hold a value that large.
        Ok(self.get_up_to(key, u32::MAX).await?.and_then(Result::ok))
    }
    /// Compare-and-swap: durably writes or removes a record if its stamp is still `expected`, where `None`
    /// expects no record. Returns whether it did.
    async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<(&Record, Duration)>,
    ) -> StoreResult<bool>;

    /// Adds a job to its tenant's queue, durably, unless that is full. A job that is there already stays.
    async fn enqueue(&self, tenant: &str, id: &str, payload: &[u8], capacity: Capacity) -> StoreResult<bool>;
    /// The oldest job that no live node is working on. It stays in the queue.
    async fn claim(&self, tenant: &str, claimant: Claimant<'_>) -> StoreResult<Option<QueuedJob>>;
    async fn queued_job(&self, tenant: &str, id: &str) -> StoreResult<Option<QueuedJob>>;
    /// How many jobs, of all tenants, no node has claimed. SQLite does not record claims, so it needs the
    /// number that this node holds.
    async fn backlog(&self, held_here: u64) -> StoreResult<u64>;
    async fn dequeue(&self, tenant: &str, id: &str) -> StoreResult<()>;
    /// The job's position in its tenant's queue, from 1. Claimed jobs are counted too.
    async fn position(&self, tenant: &str, id: &str) -> StoreResult<Option<u64>>;
    async fn queued_tenants(&self) -> StoreResult<Vec<String>>;
    /// The jobs in one tenant's queue, or in all, in no order. Claimed jobs are among them.
    async fn queue_entries(&self, tenant: Option<&str>) -> StoreResult<Vec<QueueEntry>>;

    /// Adds a batch to the sums, unless it was added before, and forgets the days before `first_kept_day`.
    async fn add_usage(&self, batch: &UsageBatch, first_kept_day: &str) -> StoreResult<()>;
    /// The days that have any usage, in no order.
    async fn usage_days(&self) -> StoreResult<Vec<String>>;
    /// The sums of one tenant, or of all, for one of [`Self::usage_days`].
    async fn usage_on(&self, day: &str, tenant: Option<&str>) -> StoreResult<Vec<DailyUsage>>;

    /// The ids of the nodes that have a lease on a shared store. `with_expired` adds those whose lease has ended
    /// and has not been swept away.
    async fn nodes(&self, _with_expired: bool) -> StoreResult<Vec<String>> {
        Ok(Vec::new())
    }
    /// Leaves a message in each of these mailboxes. Only a shared store has any.
    async fn send(&self, _mailboxes: &[String], _message: &[u8]) -> StoreResult<()> {
        Ok(())
    }
    /// Empties a mailbox.
    async fn receive(&self, _mailbox: &str) -> StoreResult<Vec<Vec<u8>>> {
        Ok(Vec::new())
    }
}

pub(super) fn unavailable(cause: impl std::fmt::Display) -> Problem {
    Problem::new(Code::StoreDown, format!("the store is not available: {cause}"))
        .retry_after(Duration::from_secs(1))
}

pub(super) fn newer_format(found: impl std::fmt::Display) -> String {
    format!("it has format {found}, and this cordon reads {FORMAT}; upgrade cordon")
}
