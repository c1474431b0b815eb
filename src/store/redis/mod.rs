//! The store that daemons share. Each operation is one Lua script, on Redis's clock.

mod link;
mod memory;
mod scripts;
mod server;
mod subscription;
mod usage;

pub use server::{Address, RedisUrl};

use super::changes::{Changes, Delivery, Topic};
use super::interface::unavailable;
use super::{
    Capacity, Charge, Claimant, Clock, Condition, DailyUsage, Hold, Micros, QueueEntry, QueuedJob, Rate,
    RateState, Record, Store, StoreResult, SystemClock, UsageBatch,
};
use crate::config::store::{Credentials, Store as Settings};
use crate::job::Problem;
use async_trait::async_trait;
use link::{Connector, Link};
use memory::Memory;
use redis::{FromRedisValue, InfoDict, Script};
use scripts::{MAIL, METERS, QUEUES, RATES, RECORDS, USAGE};
use serde_json::{Value, json};
use server::Server;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::time::timeout;

const TIMEOUT: Duration = Duration::from_secs(3);
/// How long a heartbeat waits to hear from Sentinel whether the master has changed.
const SENTINEL_CHECK: Duration = Duration::from_secs(1);

pub struct RedisStore {
    connector: Connector,
    changes: Arc<Changes>,
    memory: Mutex<Memory>,
    /// Replaces Redis's clock in tests.
    clock: Option<Arc<dyn Clock>>,
    /// Redis's clock less this host's, as of the last lease renewed.
    skew: AtomicI64,
}

impl RedisStore {
    pub fn new(
        settings: &Settings,
        credentials: &Credentials,
        clock: Option<Arc<dyn Clock>>,
    ) -> anyhow::Result<Self> {
        let changes = Changes::new(Delivery::Unsubscribed);
        let connector = Connector::new(Server::new(settings, credentials)?, changes.clone());
        Ok(Self { connector, changes, memory: Mutex::default(), clock, skew: AtomicI64::new(0) })
    }

    fn memory(&self) -> MutexGuard<'_, Memory> {
        self.memory.lock().expect("no holder panics")
    }

    /// Fails, without sending anything, if Redis has just refused a write of this size.
    fn check_room(&self, value: &[u8]) -> StoreResult<()> {
        if self.memory().may_fit(value.len() as u64) { Ok(()) } else { Err(full()) }
    }

    async fn link(&self) -> StoreResult<Arc<Link>> {
        self.connector.link().await.map_err(redis_failed)
    }

    async fn call<T: FromRedisValue>(
        &self,
        script: &Script,
        operation: &str,
        input: Value,
        value: &[u8],
    ) -> StoreResult<T> {
        let time = self.clock.as_ref().map(|clock| clock.now().to_string()).unwrap_or_default();
        with_timeout(async {
            let link = self.link().await?;
            let invocation = link.invocation(script, &time, operation, &input.to_string(), value);
            let run = |mut commands| async move { invocation.invoke_async(&mut commands).await };
            match link.exchange(run).await {
                Ok(reply) => Ok(reply),
                // Redis 6 wraps a script's error in one of its own, so the code alone does not tell.
                Err(error) if error.to_string().contains("command not allowed when used memory") => {
                    self.memory().note_refusal(value.len() as u64);
                    Err(full())
                }
                // The connection may be closed, or the server no longer the master.
                Err(error) => {
                    link.abandon();
                    Err(redis_failed(error))
                }
            }
        })
        .await
    }

    /// A master that has been replaced goes on taking writes for a while, and they are then lost.
    async fn follow_failover(&self, link: &Link) {
        let server = self.connector.server();
        if let Ok(Ok(master)) = timeout(SENTINEL_CHECK, server.locate()).await
            && master != link.address
        {
            tracing::warn!("Sentinel says that the master is now {master}, not {}", link.address);
            link.abandon();
        }
    }
}

async fn with_timeout<T>(attempt: impl Future<Output = StoreResult<T>>) -> StoreResult<T> {
    match timeout(TIMEOUT, attempt).await {
        Ok(outcome) => outcome,
        Err(_) => Err(redis_failed("it does not answer")),
    }
}

fn redis_failed(cause: impl std::fmt::Display) -> Problem {
    let cause = cause.to_string();
    let is_login = ["NOAUTH", "WRONGPASS", "username-password", "authentication"]
        .iter()
        .any(|sign| cause.contains(sign));
    let remedy = if is_login { "; check the user and the password in [store]" } else { "" };
    unavailable(format_args!("Redis: {cause}{remedy}"))
}

fn full() -> Problem {
    unavailable(Condition::Full.message())
}

/// From what `queues.lua` gives for a job.
fn queued_job((id, payload, waited): (String, Vec<u8>, u64)) -> QueuedJob {
    QueuedJob { id, payload, waited: Duration::from_micros(waited) }
}

fn rates_input(id: &str, rates: &[Rate]) -> Value {
    let describe = |rate: &Rate| {
        let Rate { key, requests, per, burst } = rate;
        let per = per.as_micros() as u64;
        let burst = burst.unwrap_or(0);
        json!({ "key": key, "requests": requests, "per": per, "burst": burst, "interval": rate.interval() })
    };
    json!({ "id": id, "rates": rates.iter().map(describe).collect::<Value>() })
}

#[async_trait]
impl Store for RedisStore {
    fn is_shared(&self) -> bool {
        true
    }

    fn changes(&self) -> &Arc<Changes> {
        &self.changes
    }

    fn reload(&self, settings: &Settings, credentials: &Credentials) -> anyhow::Result<()> {
        self.connector.replace_server(Server::new(settings, credentials)?);
        Ok(())
    }

    async fn inspect(&self) -> StoreResult<()> {
        let link = with_timeout(self.link()).await?;
        let ask = |mut commands| async move { redis::cmd("INFO").query_async(&mut commands).await };
        let info = match with_timeout(async { Ok(link.exchange(ask).await) }).await? {
            Ok(info) => info,
            // Redis itself refused, as it does where INFO is renamed or not in the user's ACL.
            Err(error) if error.code().is_some() => InfoDict::new(""),
            Err(error) => {
                link.abandon();
                return Err(redis_failed(error));
            }
        };
        self.memory().update(&info);
        self.follow_failover(&link).await;
        Ok(())
    }

    fn conditions(&self) -> Vec<Condition> {
        if self.connector.met_cluster() { vec![Condition::Cluster] } else { self.memory().conditions() }
    }

    fn now(&self) -> Micros {
        match &self.clock {
            Some(clock) => clock.now(),
            None => SystemClock.now() + self.skew.load(Ordering::Relaxed),
        }
    }

    async fn take_rates(&self, id: &str, rates: &[Rate]) -> StoreResult<Vec<RateState>> {
        let states: Vec<(bool, u64, u64)> = self.call(&RATES, "take", rates_input(id, rates), &[]).await?;
        let state = |(had_room, remaining, next)| RateState {
            had_room,
            remaining,
            next: Duration::from_micros(next),
        };
        Ok(states.into_iter().map(state).collect())
    }

    async fn return_rates(&self, id: &str, rates: &[Rate]) -> StoreResult<()> {
        self.call(&RATES, "return", rates_input(id, rates), &[]).await
    }

    async fn reserve(&self, hold: &Hold, charges: &[Charge]) -> StoreResult<Option<usize>> {
        let describe = |charge: &Charge| {
            let Charge { key, amount, limit, expires } = charge;
            json!({ "key": key, "amount": amount, "limit": limit, "expires": expires })
        };
        let charges: Value = charges.iter().map(describe).collect();
        self.call(&METERS, "reserve", json!({ "owner": hold.owner, "id": hold.id, "charges": charges }), &[])
            .await
    }

    async fn settle(&self, hold: &Hold, used: &[u64]) -> StoreResult<bool> {
        self.call(&METERS, "settle", json!({ "owner": hold.owner, "id": hold.id, "used": used }), &[]).await
    }

    async fn counters(&self, keys: &[String]) -> StoreResult<Vec<u64>> {
        self.call(&METERS, "counters", json!(keys), &[]).await
    }

    async fn renew(&self, owner: &str, lease: Duration) -> StoreResult<bool> {
        let input = json!({ "owner": owner, "lease": lease.as_micros() as u64 });
        let (redis_now, was_known): (Micros, bool) = self.call(&METERS, "renew", input, &[]).await?;
        self.skew.store(redis_now - SystemClock.now(), Ordering::Relaxed);
        Ok(was_known)
    }

    async fn is_alive(&self, owner: &str) -> StoreResult<bool> {
        self.call(&METERS, "is_alive", json!(owner), &[]).await
    }

    async fn sweep(&self) -> StoreResult<()> {
        self.call(&METERS, "sweep", json!({}), &[]).await
    }

    async fn get_up_to(&self, key: &str, most: u32) -> StoreResult<Option<Result<Record, u64>>> {
        let found: Option<(String, u64, Option<Vec<u8>>)> =
            self.call(&RECORDS, "get", json!({ "key": key, "most": most }), &[]).await?;
        Ok(found.map(|(stamp, size, value)| value.map(|value| Record { stamp, value }).ok_or(size)))
    }

    async fn swap(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<(&Record, Duration)>,
    ) -> StoreResult<bool> {
        let (stamp, keep) = new.map(|(record, keep)| (&record.stamp, keep.as_micros() as u64)).unzip();
        let input = json!({ "key": key, "expected": expected, "stamp": stamp, "keep": keep });
        let mut value: &[u8] = &[];
        if let Some((record, _)) = new {
            value = &record.value;
            self.check_room(value)?;
        }
        let swapped = self.call(&RECORDS, "swap", input, value).await?;
        if swapped {
            self.changes.announce(Topic::Record(key));
        }
        Ok(swapped)
    }

    async fn enqueue(&self, tenant: &str, id: &str, payload: &[u8], capacity: Capacity) -> StoreResult<bool> {
        let input = json!({ "tenant": tenant, "id": id, "jobs": capacity.jobs, "bytes": capacity.bytes });
        self.check_room(payload)?;
        self.call(&QUEUES, "enqueue", input, payload).await
    }

    async fn claim(&self, tenant: &str, claimant: Claimant<'_>) -> StoreResult<Option<QueuedJob>> {
        // With no room to record its start, the job would be fetched again and again.
        self.check_room(&[])?;
        let Claimant { node, held, takes_over } = claimant;
        let input = json!({ "tenant": tenant, "node": node, "held": held, "takes_over": takes_over });
        let found: Option<_> = self.call(&QUEUES, "claim", input, &[]).await?;
        Ok(found.map(queued_job))
    }

    async fn queued_job(&self, tenant: &str, id: &str) -> StoreResult<Option<QueuedJob>> {
        let found: Option<_> = self.call(&QUEUES, "read", json!({ "tenant": tenant, "id": id }), &[]).await?;
        Ok(found.map(queued_job))
    }

    async fn backlog(&self, _held_here: u64) -> StoreResult<u64> {
        self.call(&QUEUES, "backlog", json!({}), &[]).await
    }

    async fn dequeue(&self, tenant: &str, id: &str) -> StoreResult<()> {
        self.call::<()>(&QUEUES, "dequeue", json!({ "tenant": tenant, "id": id }), &[]).await?;
        self.changes.announce(Topic::Dequeued(id));
        Ok(())
    }

    async fn position(&self, tenant: &str, id: &str) -> StoreResult<Option<u64>> {
        self.call(&QUEUES, "position", json!({ "tenant": tenant, "id": id }), &[]).await
    }

    async fn queued_tenants(&self) -> StoreResult<Vec<String>> {
        self.call(&QUEUES, "tenants", json!({}), &[]).await
    }

    async fn queue_entries(&self, tenant: Option<&str>) -> StoreResult<Vec<QueueEntry>> {
        let found: Vec<(String, String, i64)> =
            self.call(&QUEUES, "entries", json!({ "tenant": tenant }), &[]).await?;
        let entry =
            |(tenant, id, queued_ms): (_, _, i64)| QueueEntry { tenant, id, queued_at: queued_ms * 1000 };
        Ok(found.into_iter().map(entry).collect())
    }

    async fn add_usage(&self, batch: &UsageBatch, first_kept_day: &str) -> StoreResult<()> {
        self.call(&USAGE, "add", usage::add_input(batch, first_kept_day), &[]).await
    }

    async fn usage_days(&self) -> StoreResult<Vec<String>> {
        self.call(&USAGE, "days", json!({}), &[]).await
    }

    async fn usage_on(&self, day: &str, tenant: Option<&str>) -> StoreResult<Vec<DailyUsage>> {
        let fields = self.call(&USAGE, "read", usage::read_input(day, tenant), &[]).await?;
        Ok(usage::rows(day, &fields))
    }

    async fn nodes(&self, with_expired: bool) -> StoreResult<Vec<String>> {
        self.call(&MAIL, "nodes", json!({ "with_expired": with_expired }), &[]).await
    }

    async fn send(&self, mailboxes: &[String], message: &[u8]) -> StoreResult<()> {
        self.call(&MAIL, "send", json!(mailboxes), message).await
    }

    async fn receive(&self, mailbox: &str) -> StoreResult<Vec<Vec<u8>>> {
        self.call(&MAIL, "receive", json!(mailbox), &[]).await
    }
}
