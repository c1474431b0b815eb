//! This daemon as the store knows it: an owner with a lease, whose reservations are refunded if it dies.

use super::{Charge, Condition, Hold, Store, StoreResult, Topic};
use crate::job::{Problem, name_of, random_hex};
use anyhow::Context;
use std::collections::HashMap;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::time::{Instant, sleep};

const NODE_FILE: &str = "cordon.node";
const HEARTBEAT: Duration = Duration::from_secs(2);
/// How long a silent node is taken to be alive.
const LEASE: Duration = Duration::from_secs(10);
/// With SQLite, an idle node skips all but one in this many heartbeats, and its lease is this many times as
/// long.
const IDLE_BEATS: u32 = 15;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub struct Node {
    pub store: Arc<dyn Store>,
    pub id: String,
    /// The gateway that last used this state folder, until the store has been told that it is gone.
    predecessor: Mutex<Option<String>>,
    /// Why the last heartbeat failed, if it did.
    outage: Mutex<Option<Problem>>,
    /// After an outage every lease has run out, so nobody is declared dead until all have had time to renew.
    distrust_leases_until: Mutex<Option<Instant>>,
    retired: AtomicBool,
    last_sweep: Mutex<Option<Instant>>,
    /// Whether anything was reserved since the last heartbeat.
    reserved_recently: AtomicBool,
    /// The charges of each unsettled reservation, by the id of its hold.
    unsettled: Mutex<HashMap<String, Vec<Charge>>>,
    /// Set when the store may have refunded those charges while this node still needs them.
    needs_recount: AtomicBool,
    /// Read-locked to settle a hold and write-locked to restore one, so that a settled hold stays settled.
    recounting: tokio::sync::RwLock<()>,
    /// The store's conditions as the log last gave them.
    logged: Mutex<Vec<Condition>>,
}

impl Node {
    pub fn new(store: Arc<dyn Store>, predecessor: Option<String>) -> Arc<Self> {
        Arc::new(Self {
            store,
            id: random_hex(8),
            predecessor: Mutex::new(predecessor),
            outage: Mutex::default(),
            distrust_leases_until: Mutex::default(),
            retired: AtomicBool::new(false),
            last_sweep: Mutex::default(),
            reserved_recently: AtomicBool::new(false),
            unsettled: Mutex::default(),
            needs_recount: AtomicBool::new(false),
            recounting: Default::default(),
            logged: Mutex::default(),
        })
    }

    /// Succeeds even if the store is down, and keeps trying.
    pub async fn start(store: Arc<dyn Store>, state_dir: &Path) -> anyhow::Result<Arc<Self>> {
        let path = state_dir.join(NODE_FILE);
        let node = Self::new(store, std::fs::read_to_string(&path).ok());
        // End the predecessor's lease before overwriting its id, or a crash in between would leave that lease
        // with nobody to end it.
        node.heartbeat().await;
        write_node_file(&path, &node.id)
            .with_context(|| format!("cannot write {NODE_FILE} in the state folder"))?;
        tokio::spawn(node.clone().send_heartbeats());
        Ok(node)
    }

    /// Runs until the node is retired.
    async fn send_heartbeats(self: Arc<Self>) {
        for tick in 1u64.. {
            sleep(if self.health().is_ok() { HEARTBEAT } else { RETRY_PAUSE }).await;
            if self.retired.load(Ordering::Relaxed) {
                break;
            }
            let is_needed = self.reserved_recently.swap(false, Ordering::Relaxed)
                || self.store.is_shared()
                || self.health().is_err();
            if is_needed || tick.is_multiple_of(IDLE_BEATS.into()) {
                self.heartbeat().await;
            }
        }
    }

    /// Whether the store answered the last heartbeat.
    pub fn health(&self) -> StoreResult<()> {
        match &*self.outage.lock().expect("no holder panics") {
            Some(problem) => Err(problem.clone()),
            None => Ok(()),
        }
    }

    /// Whether another node's work can be taken over.
    pub async fn is_dead(&self, other: &str) -> StoreResult<bool> {
        Ok(other != self.id && self.trusts_leases() && !self.store.is_alive(other).await?)
    }

    /// Ends the lease at a clean stop, so that nobody waits for it to run out.
    pub async fn retire(&self) {
        self.retired.store(true, Ordering::Relaxed);
        let _ = self.store.renew(&self.id, Duration::ZERO).await;
    }

    /// Reserves all of the charges, or none. The inner `Err` is the index of the first that would exceed its
    /// limit.
    pub async fn reserve(self: &Arc<Self>, charges: &[Charge]) -> StoreResult<Result<Reservation, usize>> {
        self.reserved_recently.store(true, Ordering::Relaxed);
        // The reservation is made before the request, so that dropping it refunds the charges if the store
        // added them but its answer was lost.
        let hold = Hold { owner: self.id.clone(), id: random_hex(8) };
        let counters = charges.iter().map(|charge| charge.key.clone()).collect();
        let mut reservation =
            Reservation { node: self.clone(), hold: Some(hold.clone()), counters, used: Vec::new() };
        let Some(refused) = self.store.reserve(&hold, charges).await? else {
            self.unsettled.lock().expect("no holder panics").insert(hold.id, charges.to_vec());
            return Ok(Ok(reservation));
        };
        reservation.hold = None;
        Ok(Err(refused))
    }

    /// Refunds the reservations of dead owners. Call it before reading counters, since an idle node sweeps
    /// rarely.
    pub async fn refund_expired(&self) -> StoreResult<()> {
        let last = *self.last_sweep.lock().expect("no holder panics");
        if last.is_some_and(|last| last.elapsed() < RETRY_PAUSE) || !self.trusts_leases() {
            return Ok(());
        }
        *self.last_sweep.lock().expect("no holder panics") = Some(Instant::now());
        // If the clock has stepped forward, this node's own lease has run out too.
        self.renew_and_sweep().await
    }

    /// Repeats `attempt` in the background until the store takes it.
    pub fn keep_trying<T, F>(self: &Arc<Self>, attempt: impl Fn(Arc<dyn Store>) -> F + Send + 'static)
    where
        F: Future<Output = StoreResult<T>> + Send,
    {
        let node = self.clone();
        tokio::spawn(async move {
            while attempt(node.store.clone()).await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
        });
    }

    /// Whether an expired lease shows that its owner is dead. It does not during an outage, or just after
    /// one.
    pub fn trusts_leases(&self) -> bool {
        self.health().is_ok()
            && self
                .distrust_leases_until
                .lock()
                .expect("no holder panics")
                .is_none_or(|end| end <= Instant::now())
    }

    /// Renews the lease, and updates what is known of the store's health.
    async fn heartbeat(&self) {
        let mut outcome = self.renew_and_sweep().await.err();
        // Log before the inspection as well, since it may clear a condition that began after the last
        // heartbeat.
        self.log_conditions();
        if outcome.is_none() {
            outcome = self.store.inspect().await.err();
        }
        self.log_conditions();
        let was_down =
            std::mem::replace(&mut *self.outage.lock().expect("no holder panics"), outcome.clone()).is_some();
        match outcome {
            Some(problem) if !was_down => tracing::error!("{problem}"),
            None if was_down => {
                tracing::info!("the store is available again");
                *self.distrust_leases_until.lock().expect("no holder panics") =
                    Some(Instant::now() + HEARTBEAT);
            }
            _ => {}
        }
    }

    /// Logs each condition of the store when it begins and when it ends.
    fn log_conditions(&self) {
        let present = self.store.conditions();
        let mut logged = self.logged.lock().expect("no holder panics");
        for condition in Condition::ALL {
            match (logged.contains(&condition), present.contains(&condition)) {
                (false, true) if condition.is_fault() => tracing::error!("{}", condition.message()),
                (false, true) => tracing::warn!("{}", condition.message()),
                (true, false) => {
                    tracing::info!(condition = %name_of(&condition), "a condition of the store has ended")
                }
                _ => {}
            }
        }
        *logged = present;
    }

    /// Charges again for what this node still holds, such as open sessions, after it was taken for dead.
    /// No limit applies, since those things exist whether or not they fit.
    async fn recount(&self) -> StoreResult<()> {
        let ids: Vec<_> = self.unsettled.lock().expect("no holder panics").keys().cloned().collect();
        for id in ids {
            let _no_settling = self.recounting.write().await;
            let charges = self.unsettled.lock().expect("no holder panics").get(&id).cloned();
            let Some(mut charges) = charges else { continue };
            for charge in &mut charges {
                charge.limit = None;
            }
            // A hold that the store still has is left as it is.
            self.store.reserve(&Hold { owner: self.id.clone(), id }, &charges).await?;
        }
        Ok(())
    }

    async fn settle(&self, hold: &Hold, used: &[u64], counters: &[String]) -> StoreResult<()> {
        self.unsettled.lock().expect("no holder panics").remove(&hold.id);
        let _no_recount = self.recounting.read().await;
        self.store.settle(hold, used).await?;
        for key in counters {
            self.store.changes().announce(Topic::Counter(key));
        }
        Ok(())
    }

    async fn renew_and_sweep(&self) -> StoreResult<()> {
        let lease = if self.store.is_shared() { LEASE } else { LEASE * IDLE_BEATS };
        let was_known = self.store.renew(&self.id, lease).await;
        // A renewal whose answer was lost may have been the one that found the lease gone.
        if was_known != Ok(true) {
            self.needs_recount.store(true, Ordering::Relaxed);
        }
        was_known?;
        if self.needs_recount.swap(false, Ordering::Relaxed)
            && let Err(problem) = self.recount().await
        {
            self.needs_recount.store(true, Ordering::Relaxed);
            return Err(problem);
        }
        let predecessor = self.predecessor.lock().expect("no holder panics").clone();
        if let Some(gone) = predecessor {
            self.store.renew(&gone, Duration::ZERO).await?;
            self.predecessor.lock().expect("no holder panics").take();
        }
        // SQLite is always swept: it has no other node whose lease could be misjudged, and it counts as
        // healthy again only once a sweep succeeds.
        if self.trusts_leases() || !self.store.is_shared() {
            self.store.sweep().await?;
        }
        Ok(())
    }
}

/// Overwrites the file in place, so that neither a crash nor a full disk can leave it empty.
fn write_node_file(path: &Path, id: &str) -> std::io::Result<()> {
    let mut file = std::fs::File::options().write(true).create(true).truncate(false).open(path)?;
    file.write_all(id.as_bytes())?;
    file.set_len(id.len() as u64)
}

/// Reserved charges. Dropped unsettled, they are refunded.
pub struct Reservation {
    node: Arc<Node>,
    hold: Option<Hold>,
    /// The keys that were charged.
    counters: Vec<String>,
    used: Vec<u64>,
}

impl Reservation {
    /// If the store is down, this is settled as soon as it is back.
    pub async fn settle(mut self, used: Vec<u64>) {
        self.used = used;
        if let Some(hold) = &self.hold
            && self.node.settle(hold, &self.used, &self.counters).await.is_ok()
        {
            self.hold = None;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let Some(hold) = self.hold.take() else { return };
        let node = self.node.clone();
        let used = std::mem::take(&mut self.used);
        let counters = std::mem::take(&mut self.counters);
        tokio::spawn(async move {
            while node.settle(&hold, &used, &counters).await.is_err() {
                sleep(RETRY_PAUSE).await;
            }
        });
    }
}
