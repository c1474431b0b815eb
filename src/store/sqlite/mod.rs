//! The store of a single daemon, in its state folder.
//!
//! Records, queued jobs and usage are synced to disk as they are written. Meters (rates and quotas) are not, so that
//! a job without an `Idempotency-Key` never waits for the disk: they survive any crash of the daemon, and a
//! power cut loses at most their last seconds. The two have a database each, so that neither waits for the
//! other's lock.

mod database;
mod meters;
mod queues;
mod rates;
mod usage;

use super::changes::{Changes, Delivery, Topic};
use super::{
    Capacity, Charge, Claimant, Clock, DailyUsage, Hold, Micros, QueueEntry, QueuedJob, Rate, RateState,
    Record, Store, StoreResult, UsageBatch,
};
use async_trait::async_trait;
use database::{Database, Durability, SWEEP_BATCH};
use rusqlite::{OptionalExtension, params};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const RECORDS: &str = "
    CREATE TABLE records (key TEXT PRIMARY KEY, stamp TEXT NOT NULL, expires INTEGER NOT NULL, value BLOB NOT NULL);
    CREATE INDEX records_by_expiry ON records (expires);";

pub struct SqliteStore {
    meters: Arc<Database>,
    records: Arc<Database>,
    clock: Arc<dyn Clock>,
    changes: Arc<Changes>,
}

impl SqliteStore {
    pub fn open(state_dir: &Path, clock: Arc<dyn Clock>) -> anyhow::Result<Self> {
        let meters = Database::open(
            state_dir,
            "cordon.meters.db",
            &[meters::TABLES, rates::TABLES].concat(),
            Durability::Written,
        )?;
        let records =
            Database::open(state_dir, "cordon.db", &[RECORDS, queues::TABLES].concat(), Durability::Synced)?;
        Ok(Self { meters, records, clock, changes: Changes::new(Delivery::InProcess) })
    }
}

#[async_trait]
impl Store for SqliteStore {
    fn is_shared(&self) -> bool {
        false
    }

    fn changes(&self) -> &Arc<Changes> {
        &self.changes
    }

    fn now(&self) -> Micros {
        self.clock.now()
    }

    async fn take_rates(&self, id: &str, rates: &[Rate]) -> StoreResult<Vec<RateState>> {
        let id = id.to_owned();
        let rates = rates.to_vec();
        let clock = self.clock.clone();
        self.meters.transact(move |db| rates::take(db, &id, &rates, clock.now())).await
    }

    async fn return_rates(&self, id: &str, rates: &[Rate]) -> StoreResult<()> {
        let id = id.to_owned();
        let rates = rates.to_vec();
        self.meters.transact(move |db| rates::give_back(db, &id, &rates)).await
    }

    async fn reserve(&self, hold: &Hold, charges: &[Charge]) -> StoreResult<Option<usize>> {
        let hold = hold.clone();
        let charges = charges.to_vec();
        self.meters.transact(move |db| meters::reserve(db, &hold, &charges)).await
    }

    async fn settle(&self, hold: &Hold, used: &[u64]) -> StoreResult<bool> {
        let hold = hold.clone();
        let used = used.to_vec();
        self.meters.transact(move |db| meters::settle(db, &hold, &used)).await
    }

    async fn counters(&self, keys: &[String]) -> StoreResult<Vec<u64>> {
        let keys = keys.to_vec();
        self.meters.transact(move |db| keys.iter().map(|key| meters::counter(db, key)).collect()).await
    }

    async fn renew(&self, owner: &str, lease: Duration) -> StoreResult<bool> {
        let owner = owner.to_owned();
        let end = self.now() + lease.as_micros() as Micros;
        self.meters.transact(move |db| meters::renew(db, &owner, end)).await
    }

    async fn is_alive(&self, owner: &str) -> StoreResult<bool> {
        let owner = owner.to_owned();
        let now = self.now();
        self.meters.transact(move |db| meters::is_alive(db, &owner, now)).await
    }

    async fn sweep(&self) -> StoreResult<()> {
        let now = self.now();
        self.meters.transact(move |db| meters::refund_dead(db, now)).await?;
        // Bounded, so that the heartbeat that calls this is never late; the next sweep goes on.
        let deadline = std::time::Instant::now() + Duration::from_secs(1);
        let is_done = |deleted: usize| deleted < SWEEP_BATCH || std::time::Instant::now() >= deadline;
        loop {
            let delete_meters = move |db: &rusqlite::Connection| {
                Ok(meters::delete_expired(db, now)? + rates::delete_expired(db, now)?)
            };
            if is_done(self.meters.transact(delete_meters).await?) {
                break;
            }
            tokio::task::yield_now().await;
        }
        let expired =
            "DELETE FROM records WHERE rowid IN (SELECT rowid FROM records WHERE expires <= ? LIMIT ?)";
        loop {
            let deleted = self
                .records
                .transact(move |db| db.execute(expired, params![now, SWEEP_BATCH as i64]))
                .await?;
            if is_done(deleted) {
                break;
            }
        }
        self.meters.checkpoint().await
    }

    async fn get_up_to(&self, key: &str, most: u32) -> StoreResult<Option<Result<Record, u64>>> {
        let key = key.to_owned();
        let now = self.now();
        let read = move |db: &rusqlite::Connection| {
            db.prepare_cached(
                "SELECT stamp, length(value), CASE WHEN length(value) <= ? THEN value END
                 FROM records WHERE key = ? AND expires > ?",
            )?
            .query_row(params![most, key, now], |row| {
                let (stamp, size) = (row.get(0)?, row.get::<_, i64>(1)? as u64);
                Ok(row.get::<_, Option<_>>(2)?.map(|value| Record { stamp, value }).ok_or(size))
            })
            .optional()
        };
        self.records.transact(read).await
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<(&Record, Duration)>,
    ) -> StoreResult<bool> {
        let topic = Topic::Record(key);
        let key = key.to_owned();
        let expected = expected.map(String::from);
        let now = self.now();
        let new = new.map(|(record, keep)| (record.clone(), now + keep.as_micros() as Micros));
        let write = move |db: &rusqlite::Connection| {
            let mut current = db.prepare_cached("SELECT stamp FROM records WHERE key = ? AND expires > ?")?;
            if current.query_row(params![key, now], |row| row.get::<_, String>(0)).optional()? != expected {
                return Ok(false);
            }
            match new {
                None => db.prepare_cached("DELETE FROM records WHERE key = ?")?.execute([key])?,
                Some((record, expires)) => db
                    .prepare_cached("REPLACE INTO records VALUES (?, ?, ?, ?)")?
                    .execute(params![key, record.stamp, expires, record.value])?,
            };
            Ok(true)
        };
        let swapped = self.records.transact(write).await?;
        if swapped {
            self.changes.announce(topic);
        }
        Ok(swapped)
    }

    async fn enqueue(&self, tenant: &str, id: &str, payload: &[u8], capacity: Capacity) -> StoreResult<bool> {
        let tenant = tenant.to_owned();
        let id = id.to_owned();
        let payload = payload.to_vec();
        let now = self.now();
        self.records.transact(move |db| queues::enqueue(db, &tenant, &id, &payload, capacity, now)).await
    }

    async fn claim(&self, tenant: &str, claimant: Claimant<'_>) -> StoreResult<Option<QueuedJob>> {
        let tenant = tenant.to_owned();
        let held = claimant.held.to_vec();
        let now = self.now();
        self.records.transact(move |db| queues::claim(db, &tenant, &held, now)).await
    }

    async fn queued_job(&self, tenant: &str, id: &str) -> StoreResult<Option<QueuedJob>> {
        let tenant = tenant.to_owned();
        let id = id.to_owned();
        let now = self.now();
        self.records.transact(move |db| queues::read(db, &tenant, &id, now)).await
    }

    async fn backlog(&self, held_here: u64) -> StoreResult<u64> {
        Ok(self.records.transact(queues::count).await?.saturating_sub(held_here))
    }

    async fn dequeue(&self, tenant: &str, id: &str) -> StoreResult<()> {
        let owned_tenant = tenant.to_owned();
        let owned_id = id.to_owned();
        self.records.transact(move |db| queues::dequeue(db, &owned_tenant, &owned_id)).await?;
        self.changes.announce(Topic::Dequeued(id));
        self.changes.announce(Topic::QueueMoved(tenant));
        Ok(())
    }

    async fn position(&self, tenant: &str, id: &str) -> StoreResult<Option<u64>> {
        let tenant = tenant.to_owned();
        let id = id.to_owned();
        self.records.transact(move |db| queues::position(db, &tenant, &id)).await
    }

    async fn queued_tenants(&self) -> StoreResult<Vec<String>> {
        self.records.transact(queues::tenants).await
    }

    async fn queue_entries(&self, tenant: Option<&str>) -> StoreResult<Vec<QueueEntry>> {
        let tenant = tenant.map(String::from);
        self.records.transact(move |db| queues::entries(db, tenant.as_deref())).await
    }

    async fn add_usage(&self, batch: &UsageBatch, first_kept_day: &str) -> StoreResult<()> {
        let batch = batch.clone();
        let first_kept_day = first_kept_day.to_owned();
        let now = self.now();
        self.records.transact(move |db| usage::add(db, &batch, &first_kept_day, now)).await
    }

    async fn usage_days(&self) -> StoreResult<Vec<String>> {
        self.records.transact(usage::days).await
    }

    async fn usage_on(&self, day: &str, tenant: Option<&str>) -> StoreResult<Vec<DailyUsage>> {
        let day = day.to_owned();
        let tenant = tenant.map(String::from);
        self.records.transact(move |db| usage::read(db, &day, tenant.as_deref())).await
    }
}
