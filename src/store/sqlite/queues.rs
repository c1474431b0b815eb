//! Queued jobs. One daemon has the database, so a claim need not be written down.

use crate::store::{Capacity, Micros, QueueEntry, QueuedJob};
use rusqlite::{Connection, OptionalExtension, Result, params};
use std::time::Duration;

pub const TABLES: &str = "
    CREATE TABLE queue (
        number INTEGER PRIMARY KEY, tenant TEXT NOT NULL, id TEXT NOT NULL, bytes INTEGER NOT NULL,
        payload BLOB NOT NULL, UNIQUE (tenant, id)
    );
    CREATE INDEX queue_in_order ON queue (tenant, number, id, bytes);";

/// Creates the table of when each job was queued. Older daemons ignore it. It is created on first use, so
/// that a full disk or a damaged page does not keep the daemon from starting.
fn ensure_times_table(db: &Connection) -> Result<()> {
    let create = "CREATE TABLE IF NOT EXISTS queue_times (
        tenant TEXT, id TEXT, queued INTEGER NOT NULL, PRIMARY KEY (tenant, id)
    ) WITHOUT ROWID";
    db.prepare_cached(create)?.execute([]).map(drop)
}

pub fn enqueue(
    db: &Connection,
    tenant: &str,
    id: &str,
    payload: &[u8],
    capacity: Capacity,
    now: Micros,
) -> Result<bool> {
    if position(db, tenant, id)?.is_some() {
        return Ok(true);
    }
    let (count, bytes): (i64, i64) = db
        .prepare_cached("SELECT count(*), coalesce(sum(bytes), 0) FROM queue WHERE tenant = ?")?
        .query_row([tenant], |row| Ok((row.get(0)?, row.get(1)?)))?;
    if count as u64 >= capacity.jobs || (count > 0 && bytes as u64 + payload.len() as u64 > capacity.bytes) {
        return Ok(false);
    }
    ensure_times_table(db)?;
    db.prepare_cached("REPLACE INTO queue_times VALUES (?, ?, ?)")?.execute(params![tenant, id, now])?;
    db.prepare_cached("INSERT INTO queue VALUES (NULL, ?, ?, ?, ?)")?
        .execute(params![tenant, id, payload.len() as i64, payload])
        .map(|_| true)
}

pub fn claim(db: &Connection, tenant: &str, held: &[String], now: Micros) -> Result<Option<QueuedJob>> {
    let mut in_order = db.prepare_cached("SELECT id FROM queue WHERE tenant = ? ORDER BY number")?;
    for id in in_order.query_map([tenant], |row| row.get::<_, String>(0))? {
        let id = id?;
        if !held.contains(&id) {
            return read(db, tenant, &id, now);
        }
    }
    Ok(None)
}

pub fn read(db: &Connection, tenant: &str, id: &str, now: Micros) -> Result<Option<QueuedJob>> {
    ensure_times_table(db)?;
    let mut select = db.prepare_cached(
        "SELECT payload, queued FROM queue LEFT JOIN queue_times USING (tenant, id) WHERE tenant = ? AND id = ?",
    )?;
    let job = select.query_row([tenant, id], |row| {
        // A job that an older daemon queued has no time, so its wait counts from now.
        let queued = row.get::<_, Option<Micros>>(1)?.unwrap_or(now);
        let waited = Duration::from_micros((now - queued).max(0) as u64);
        Ok(QueuedJob { id: id.to_owned(), payload: row.get(0)?, waited })
    });
    job.optional()
}

pub fn count(db: &Connection) -> Result<u64> {
    let count: i64 = db.prepare_cached("SELECT count(*) FROM queue")?.query_row([], |row| row.get(0))?;
    Ok(count as u64)
}

pub fn dequeue(db: &Connection, tenant: &str, id: &str) -> Result<()> {
    ensure_times_table(db)?;
    db.prepare_cached("DELETE FROM queue WHERE tenant = ? AND id = ?")?.execute([tenant, id])?;
    db.prepare_cached("DELETE FROM queue_times WHERE tenant = ? AND id = ?")?.execute([tenant, id])?;
    // An older daemon leaves the times of the jobs that it dequeues. Clear them whenever the queue is empty.
    db.prepare_cached("DELETE FROM queue_times WHERE NOT EXISTS (SELECT 1 FROM queue)")?.execute([]).map(drop)
}

pub fn position(db: &Connection, tenant: &str, id: &str) -> Result<Option<u64>> {
    let mut count = db.prepare_cached(
        "SELECT count(*) FROM queue WHERE tenant = ?1 AND number <= (SELECT number FROM queue WHERE tenant = ?1 AND id = ?2)",
    )?;
    let position: i64 = count.query_row([tenant, id], |row| row.get(0))?;
    Ok(if position > 0 { Some(position as u64) } else { None })
}

/// A job that an older daemon queued has no time, and is given 0.
pub fn entries(db: &Connection, tenant: Option<&str>) -> Result<Vec<QueueEntry>> {
    ensure_times_table(db)?;
    let mut select = db.prepare_cached(
        "SELECT tenant, id, coalesce(queued, 0) FROM queue LEFT JOIN queue_times USING (tenant, id)
         WHERE ?1 IS NULL OR tenant = ?1",
    )?;
    let entries = select.query_map([tenant], |row| {
        Ok(QueueEntry { tenant: row.get(0)?, id: row.get(1)?, queued_at: row.get(2)? })
    })?;
    entries.collect()
}

pub fn tenants(db: &Connection) -> Result<Vec<String>> {
    db.prepare_cached("SELECT DISTINCT tenant FROM queue")?.query_map([], |row| row.get(0))?.collect()
}
