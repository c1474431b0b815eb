//! Counters, the holds on them, and the holders' leases. Each function runs inside a transaction.

use super::database::SWEEP_BATCH;
use crate::store::{Charge, Hold, Micros};
use rusqlite::{Connection, OptionalExtension, Result, params};

pub const TABLES: &str = "
    CREATE TABLE counters (key TEXT PRIMARY KEY, value INTEGER NOT NULL, expires INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX counters_by_expiry ON counters (expires);
    CREATE TABLE holds (
        owner TEXT, id TEXT, place INTEGER, key TEXT NOT NULL, amount INTEGER NOT NULL, PRIMARY KEY (owner, id, place)
    ) WITHOUT ROWID;
    CREATE TABLE leases (owner TEXT PRIMARY KEY, ends INTEGER NOT NULL) WITHOUT ROWID;";

pub fn counter(db: &Connection, key: &str) -> Result<u64> {
    let mut select = db.prepare_cached("SELECT value FROM counters WHERE key = ?")?;
    Ok(select.query_row([key], |row| row.get::<_, i64>(0)).optional()?.unwrap_or(0) as u64)
}

pub fn reserve(db: &Connection, hold: &Hold, charges: &[Charge]) -> Result<Option<usize>> {
    if db.prepare_cached("SELECT 1 FROM holds WHERE owner = ? AND id = ?")?.exists([&hold.owner, &hold.id])? {
        return Ok(None);
    }
    for (index, charge) in charges.iter().enumerate() {
        if let Some(limit) = charge.limit
            && counter(db, &charge.key)?.saturating_add(charge.amount) > limit
        {
            return Ok(Some(index));
        }
    }
    for (place, Charge { key, amount, expires, .. }) in charges.iter().enumerate() {
        db.prepare_cached(
            "INSERT INTO counters VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET value = value + ?2",
        )?
        .execute(params![key, *amount as i64, expires])?;
        db.prepare_cached("INSERT INTO holds VALUES (?, ?, ?, ?, ?)")?.execute(params![
            hold.owner,
            hold.id,
            place as i64,
            key,
            *amount as i64
        ])?;
    }
    Ok(None)
}

pub fn settle(db: &Connection, hold: &Hold, used: &[u64]) -> Result<bool> {
    let held: Vec<(String, i64)> = db
        .prepare_cached("SELECT key, amount FROM holds WHERE owner = ? AND id = ? ORDER BY place")?
        .query_map([&hold.owner, &hold.id], |row| Ok((row.get(0)?, row.get(1)?)))?
        .collect::<Result<_>>()?;
    for (place, (key, amount)) in held.iter().enumerate() {
        let change = used.get(place).map_or(0, |used| *used as i64) - amount;
        if change != 0 {
            db.prepare_cached("UPDATE counters SET value = max(0, value + ?) WHERE key = ?")?
                .execute(params![change, key])?;
        }
    }
    db.prepare_cached("DELETE FROM holds WHERE owner = ? AND id = ?")?.execute([&hold.owner, &hold.id])?;
    Ok(!held.is_empty())
}

pub fn renew(db: &Connection, owner: &str, end: Micros) -> Result<bool> {
    let was_known = db.prepare_cached("SELECT 1 FROM leases WHERE owner = ?")?.exists([owner])?;
    db.prepare_cached("REPLACE INTO leases VALUES (?, ?)")?.execute(params![owner, end])?;
    Ok(was_known)
}

pub fn is_alive(db: &Connection, owner: &str, now: Micros) -> Result<bool> {
    db.prepare_cached("SELECT 1 FROM leases WHERE owner = ? AND ends > ?")?.exists(params![owner, now])
}

pub fn refund_dead(db: &Connection, now: Micros) -> Result<()> {
    let orphans: Vec<Hold> = db
        .prepare_cached("SELECT DISTINCT owner, id FROM leases JOIN holds USING (owner) WHERE ends <= ?")?
        .query_map([now], |row| Ok(Hold { owner: row.get(0)?, id: row.get(1)? }))?
        .collect::<Result<_>>()?;
    for hold in &orphans {
        settle(db, hold, &[])?;
    }
    db.prepare_cached("DELETE FROM leases WHERE ends <= ?")?.execute([now]).map(drop)
}

pub fn delete_expired(db: &Connection, now: Micros) -> Result<usize> {
    db.prepare_cached(
        "DELETE FROM counters WHERE key IN (SELECT key FROM counters WHERE expires <= ? LIMIT ?)",
    )?
    .execute([now, SWEEP_BATCH as i64])
}
