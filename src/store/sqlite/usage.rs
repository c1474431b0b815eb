//! Sums of usage by day and tenant. Each function runs inside a transaction.

use crate::store::usage::WRITER_LIFE;
use crate::store::{Amounts, DailyUsage, Micros, UsageBatch};
use rusqlite::{Connection, Result, params};

/// Older daemons ignore these tables. They are created on first use, so that a full disk does not keep the
/// daemon from starting. The columns after `tenant` are [`Amounts::NAMES`].
const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS usage (
        day TEXT, tenant TEXT, jobs INTEGER, cpu_micros INTEGER, wall_micros INTEGER, session_ms INTEGER,
        disk_mb_ms INTEGER, egress_bytes INTEGER, tokens INTEGER, micro_usd INTEGER, PRIMARY KEY (day, tenant)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS usage_writers (
        writer TEXT PRIMARY KEY, sequence INTEGER NOT NULL, expires INTEGER NOT NULL
    ) WITHOUT ROWID;";

pub fn add(db: &Connection, batch: &UsageBatch, first_kept_day: &str, now: Micros) -> Result<()> {
    db.execute_batch(TABLES)?;
    let sequence = batch.sequence as i64;
    let mut added_before =
        db.prepare_cached("SELECT 1 FROM usage_writers WHERE writer = ? AND sequence >= ?")?;
    if added_before.exists(params![batch.writer, sequence])? {
        return Ok(());
    }
    let expires = now + WRITER_LIFE.as_micros() as Micros;
    db.execute("REPLACE INTO usage_writers VALUES (?, ?, ?)", params![batch.writer, sequence, expires])?;
    let mut replace = db.prepare_cached("REPLACE INTO usage VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    for DailyUsage { day, tenant, amounts } in &batch.rows {
        let mut sums = *amounts;
        for earlier in read(db, day, Some(tenant))? {
            sums.add(earlier.amounts);
        }
        let [jobs, cpu, wall, session, disk, egress, tokens, money] = sums.values();
        replace.execute(params![day, tenant, jobs, cpu, wall, session, disk, egress, tokens, money])?;
    }
    db.execute("DELETE FROM usage WHERE day < ?", [first_kept_day])?;
    db.execute("DELETE FROM usage_writers WHERE expires <= ?", [now]).map(drop)
}

pub fn days(db: &Connection) -> Result<Vec<String>> {
    db.execute_batch(TABLES)?;
    db.prepare_cached("SELECT DISTINCT day FROM usage")?.query_map([], |row| row.get(0))?.collect()
}

/// Call it only for a day that [`days`] gave, so that the table exists.
pub fn read(db: &Connection, day: &str, tenant: Option<&str>) -> Result<Vec<DailyUsage>> {
    let of_row = |row: &rusqlite::Row| -> Result<DailyUsage> {
        let mut values = [0; Amounts::NAMES.len()];
        for (index, value) in values.iter_mut().enumerate() {
            *value = row.get(2 + index)?;
        }
        Ok(DailyUsage { day: row.get(0)?, tenant: row.get(1)?, amounts: Amounts::from_values(values) })
    };
    match tenant {
        Some(tenant) => db
            .prepare_cached("SELECT * FROM usage WHERE day = ? AND tenant = ?")?
            .query_map([day, tenant], of_row)?
            .collect(),
        None => db.prepare_cached("SELECT * FROM usage WHERE day = ?")?.query_map([day], of_row)?.collect(),
    }
}
