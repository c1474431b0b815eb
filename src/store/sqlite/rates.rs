//! Sliding windows and token buckets. `redis/rates.lua` does the same sums.
//!
//! A window keeps each request's time, and their number as its level. A bucket's level is the time at which
//! it will be full again.

use super::database::SWEEP_BATCH;
use crate::store::{Micros, Rate, RateState};
use rusqlite::{Connection, OptionalExtension, Result, params};
use std::time::Duration;

pub const TABLES: &str = "
    CREATE TABLE rates (key TEXT PRIMARY KEY, level INTEGER NOT NULL, expires INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX rates_by_expiry ON rates (expires);
    CREATE TABLE hits (key TEXT, at INTEGER, id TEXT, PRIMARY KEY (key, at, id)) WITHOUT ROWID;";

pub fn take(db: &Connection, id: &str, rates: &[Rate], now: Micros) -> Result<Vec<RateState>> {
    let levels: Vec<i64> = rates.iter().map(|rate| current_level(db, rate, now)).collect::<Result<_>>()?;
    let admitted = rates.iter().zip(&levels).all(|(rate, level)| remaining(rate, *level, now) > 0);
    let mut states = Vec::new();
    for (rate, mut level) in rates.iter().zip(levels) {
        let had_room = remaining(rate, level, now) > 0;
        if admitted {
            level = count_request(db, id, rate, level, now)?;
        }
        let next = Duration::from_micros(until_next(db, rate, level, now)? as u64);
        states.push(RateState { had_room, remaining: remaining(rate, level, now), next });
    }
    Ok(states)
}

/// Reads the rate's level, after dropping the requests that have left its window. A time in the future was
/// written before the clock stepped back, and is moved to now.
fn current_level(db: &Connection, rate: &Rate, now: Micros) -> Result<i64> {
    let mut select = db.prepare_cached("SELECT level, expires FROM rates WHERE key = ?")?;
    let found = select
        .query_row([&rate.key], |row| Ok((row.get::<_, i64>(0)?, row.get::<_, Micros>(1)?)))
        .optional()?;
    let Some((stored, expires)) = found else { return Ok(if rate.burst.is_some() { now } else { 0 }) };
    let per = rate.per.as_micros() as Micros;
    let (level, latest_expiry) = match rate.burst {
        Some(burst) => {
            let level = stored.min(now + burst as i64 * rate.interval());
            (level, level)
        }
        None => {
            db.prepare_cached("UPDATE hits SET at = ?2 WHERE key = ?1 AND at > ?2")?
                .execute(params![rate.key, now])?;
            let mut expire = db.prepare_cached("DELETE FROM hits WHERE key = ? AND at <= ?")?;
            (stored - expire.execute(params![rate.key, now - per])? as i64, now + per)
        }
    };
    if level != stored || expires > latest_expiry {
        save(db, rate, level, latest_expiry)?;
    }
    Ok(if rate.burst.is_some() { level.max(now) } else { level })
}

fn remaining(rate: &Rate, level: i64, now: Micros) -> u64 {
    match rate.burst {
        Some(burst) => burst.saturating_sub(((level - now) as u64).div_ceil(rate.interval() as u64)),
        None => rate.requests.saturating_sub(level as u64),
    }
}

/// Counts one request against the rate, and returns its new level.
fn count_request(db: &Connection, id: &str, rate: &Rate, level: i64, now: Micros) -> Result<i64> {
    if rate.burst.is_some() {
        let full = level + rate.interval();
        return save(db, rate, full, full).map(|()| full);
    }
    db.prepare_cached("INSERT INTO hits VALUES (?, ?, ?)")?.execute(params![rate.key, now, id])?;
    save(db, rate, level + 1, now + rate.per.as_micros() as Micros).map(|()| level + 1)
}

fn until_next(db: &Connection, rate: &Rate, level: i64, now: Micros) -> Result<Micros> {
    if rate.burst.is_some() {
        return Ok(if level == now { 0 } else { (level - now - 1) % rate.interval() + 1 });
    }
    // After the limit was lowered, several requests must leave the window before there is room.
    let skip = (level - rate.requests as i64).max(0);
    let mut select = db.prepare_cached("SELECT at FROM hits WHERE key = ? ORDER BY at LIMIT 1 OFFSET ?")?;
    let oldest: Option<Micros> = select.query_row(params![rate.key, skip], |row| row.get(0)).optional()?;
    Ok(oldest.map_or(0, |at| at + rate.per.as_micros() as Micros - now))
}

fn save(db: &Connection, rate: &Rate, level: i64, expires: Micros) -> Result<()> {
    db.prepare_cached("REPLACE INTO rates VALUES (?, ?, ?)")?
        .execute(params![rate.key, level, expires])
        .map(drop)
}

pub fn give_back(db: &Connection, id: &str, rates: &[Rate]) -> Result<()> {
    for rate in rates {
        let decrease = match rate.burst {
            Some(_) => rate.interval(),
            // The request is nearly always the newest, so the search starts there.
            None => db
                .prepare_cached(
                    "DELETE FROM hits WHERE key = ?1 AND id = ?2
                     AND at = (SELECT at FROM hits WHERE key = ?1 AND id = ?2 ORDER BY at DESC LIMIT 1)",
                )?
                .execute([&rate.key, id])? as i64,
        };
        db.prepare_cached("UPDATE rates SET level = level - ? WHERE key = ?")?
            .execute(params![decrease, rate.key])?;
    }
    Ok(())
}

pub fn delete_expired(db: &Connection, now: Micros) -> Result<usize> {
    let idle: Vec<String> = db
        .prepare_cached("SELECT key FROM rates WHERE expires <= ? LIMIT ?")?
        .query_map([now, SWEEP_BATCH as i64], |row| row.get(0))?
        .collect::<Result<_>>()?;
    for key in &idle {
        db.prepare_cached("DELETE FROM hits WHERE key = ?")?.execute([key])?;
        db.prepare_cached("DELETE FROM rates WHERE key = ?")?.execute([key])?;
    }
    Ok(idle.len())
}
