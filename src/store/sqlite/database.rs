//! One SQLite file: opening it, its version, and transactions from async code.

use crate::store::interface::{FORMAT, StoreResult, newer_format, unavailable};
use anyhow::{anyhow, bail};
use rusqlite::{Connection, ErrorCode};
use std::path::Path;
use std::sync::{Arc, Mutex};

/// How many expired rows one transaction deletes, so that no job waits long behind a sweep.
pub const SWEEP_BATCH: usize = 500;
/// The write-ahead log is checkpointed in full once it has this many pages.
const CHECKPOINT_PAGES: i64 = 1000;

#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    /// A commit has reached the kernel.
    Written,
    /// A commit has reached the disk.
    Synced,
}

pub struct Database {
    name: &'static str,
    durability: Durability,
    connection: Mutex<Connection>,
    /// A second connection, which checkpoints the write-ahead log without blocking `connection`.
    background: Mutex<Connection>,
}

impl Database {
    pub fn open(
        folder: &Path,
        name: &'static str,
        tables: &str,
        durability: Durability,
    ) -> anyhow::Result<Arc<Self>> {
        let open_file = || {
            let connection = Connection::open(folder.join(name))?;
            // A meter's transaction changes a few bytes, and each page that it touches is written whole.
            let (synchronous, checkpoint_pages, page_bytes) = match durability {
                Durability::Written => ("NORMAL", 64 * CHECKPOINT_PAGES, 1024),
                Durability::Synced => ("FULL", CHECKPOINT_PAGES, 4096),
            };
            connection.set_prepared_statement_cache_capacity(64);
            connection.execute_batch(&format!(
                "PRAGMA page_size = {page_bytes}; PRAGMA journal_mode = WAL; PRAGMA synchronous = {synchronous}; PRAGMA temp_store = MEMORY;
                 PRAGMA wal_autocheckpoint = {checkpoint_pages}; PRAGMA journal_size_limit = 16777216;"
            ))?;
            let version: u32 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
            if version == 0 {
                connection
                    .execute_batch(&format!("BEGIN; {tables} PRAGMA user_version = {FORMAT}; COMMIT;"))?;
            }
            Ok((connection, version))
        };
        let connect = || match open_file().map_err(|error| anyhow!(describe(name, &error)))? {
            (connection, ..=FORMAT) => Ok(Mutex::new(connection)),
            (_, version) => bail!("{name} in the state folder: {}", newer_format(version)),
        };
        Ok(Arc::new(Self { name, durability, connection: connect()?, background: connect()? }))
    }

    pub async fn transact<T, W>(self: &Arc<Self>, work: W) -> StoreResult<T>
    where
        T: Send + 'static,
        W: FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    {
        // With no sync and no queue, the work takes less time than handing it to another thread would.
        if self.durability == Durability::Written
            && let Ok(connection) = self.connection.try_lock()
        {
            return atomically(&connection, work).map_err(|error| unavailable(describe(self.name, &error)));
        }
        self.blocking(|database| atomically(&database.connection.lock().expect("no holder panics"), work))
            .await
    }

    /// Checkpoints the write-ahead log. Transactions wait only while its last few pages are copied.
    pub async fn checkpoint(self: &Arc<Self>) -> StoreResult<()> {
        let copy = |connection: &Connection| {
            connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |row| row.get::<_, i64>(1))
        };
        self.blocking(move |database| {
            if copy(&database.background.lock().expect("no holder panics"))? >= CHECKPOINT_PAGES {
                copy(&database.connection.lock().expect("no holder panics"))?;
            }
            Ok(())
        })
        .await
    }

    async fn blocking<T, W>(self: &Arc<Self>, work: W) -> StoreResult<T>
    where
        T: Send + 'static,
        W: FnOnce(&Self) -> rusqlite::Result<T> + Send + 'static,
    {
        let database = self.clone();
        let outcome = tokio::task::spawn_blocking(move || work(&database)).await.map_err(unavailable)?;
        outcome.map_err(|error| unavailable(describe(self.name, &error)))
    }
}

fn atomically<T>(
    connection: &Connection,
    work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
) -> rusqlite::Result<T> {
    let run = |statement| connection.prepare_cached(statement)?.execute([]);
    run("BEGIN")?;
    let outcome = work(connection).and_then(|value| run("COMMIT").map(|_| value));
    if !connection.is_autocommit() {
        run("ROLLBACK")?;
    }
    outcome
}

fn describe(name: &str, error: &rusqlite::Error) -> String {
    let remedy = match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
            "; stop cordon, then restore it from a backup, or move it and its -wal and -shm files away to start afresh"
        }
        Some(ErrorCode::DiskFull) => "; free some space on that disk",
        _ => "",
    };
    format!("{name} in the state folder: {error}{remedy}")
}
