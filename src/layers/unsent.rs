//! Back-pressure: counts the replies that wait for their clients to read them.
//!
//! A tenant with too many unsent bytes is paused. Its new requests wait before their bodies are read, the queue
//! starts none of its jobs, and its stalled connections are closed sooner.

use crate::job::MIB;
use crate::store::{Record, Store, StoreResult};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use tokio::sync::Notify;

/// A stored reply up to this size is read at once.
const SMALL_BYTES: u32 = 64 * 1024;
const EACH_TENANT_BYTES: u64 = 128 * MIB;
/// Past this, every tenant that has any is paused.
const ALL_BYTES: u64 = 384 * MIB;

#[derive(Default)]
struct Counts {
    tenants: HashMap<String, u64>,
    all: u64,
}

impl Counts {
    fn pauses(&self, tenant: &str) -> bool {
        self.tenants.get(tenant).is_some_and(|own| *own > EACH_TENANT_BYTES || self.all > ALL_BYTES)
    }

    fn add(&mut self, tenant: &str, bytes: u64) {
        *self.tenants.entry(tenant.to_owned()).or_default() += bytes;
        self.all += bytes;
    }

    fn remove(&mut self, tenant: &str, bytes: u64) {
        self.all -= bytes;
        match self.tenants.get_mut(tenant) {
            Some(own) if *own > bytes => *own -= bytes,
            _ => drop(self.tenants.remove(tenant)),
        }
    }
}

#[derive(Default)]
pub struct UnsentReplies {
    counts: Mutex<Counts>,
    reply_sent: Notify,
    /// Lets the queue start the jobs of a tenant that is no longer paused.
    on_sent: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// Large replies are read from the store one at a time, so that its other work goes between them.
    large_read: tokio::sync::Mutex<()>,
}

impl UnsentReplies {
    /// Has `callback` called whenever a reply has been sent. Only the first callback is kept.
    pub(super) fn when_sent(&self, callback: Box<dyn Fn() + Send + Sync>) {
        self.on_sent.get_or_init(|| callback);
    }

    pub fn count(self: &Arc<Self>, tenant: &str, bytes: u64) -> Unsent {
        self.counts().add(tenant, bytes);
        Unsent { replies: self.clone(), tenant: tenant.to_owned(), bytes }
    }

    pub fn is_paused(&self, tenant: &str) -> bool {
        self.counts().pauses(tenant)
    }

    pub async fn wait_while_paused(&self, tenant: &str) {
        loop {
            // Made before the check, so that a reply sent just after the check is not missed.
            let sent = self.reply_sent.notified();
            if !self.is_paused(tenant) {
                return;
            }
            sent.await;
        }
    }

    /// Reads a record that holds a reply. A large one waits while its tenant is paused, and counts as unsent
    /// from before it is in memory.
    pub async fn read_stored(
        self: &Arc<Self>,
        store: &dyn Store,
        tenant: &str,
        key: &str,
    ) -> StoreResult<(Option<Record>, Option<Unsent>)> {
        match store.get_up_to(key, SMALL_BYTES).await?.transpose() {
            Ok(small) => Ok((small, None)),
            Err(size) => {
                let unsent = self.count_when_unpaused(tenant, size).await;
                let _alone = self.large_read.lock().await;
                Ok((store.get(key).await?, Some(unsent)))
            }
        }
    }

    async fn count_when_unpaused(self: &Arc<Self>, tenant: &str, bytes: u64) -> Unsent {
        loop {
            self.wait_while_paused(tenant).await;
            let mut counts = self.counts();
            if !counts.pauses(tenant) {
                counts.add(tenant, bytes);
                return Unsent { replies: self.clone(), tenant: tenant.to_owned(), bytes };
            }
        }
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.counts.lock().expect("no holder panics")
    }
}

/// Counts one reply as unsent, until this is dropped.
pub struct Unsent {
    replies: Arc<UnsentReplies>,
    tenant: String,
    bytes: u64,
}

impl Drop for Unsent {
    fn drop(&mut self) {
        // The lock is released before the callback, which takes the queue's lock and then this one.
        self.replies.counts().remove(&self.tenant, self.bytes);
        if let Some(callback) = self.replies.on_sent.get() {
            callback();
        }
        self.replies.reply_sent.notify_waiters();
    }
}
