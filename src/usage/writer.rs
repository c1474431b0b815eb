//! Moves the tally into the store, so that each amount is added exactly once.
//!
//! A batch is sent unchanged until the store confirms it, and the store ignores one that it has had before. While
//! the store is down, all that is unconfirmed is also kept in a file, which the next daemon sends if this one stops.

use super::report::first_kept_day;
use super::tally::Tally;
use crate::state_file;
use crate::store::{Node, StoreResult, UsageBatch};
use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const UNSENT_FILE: &str = "usage-unsent.json";

pub struct UsageWriter {
    node: Arc<Node>,
    tally: Arc<Tally>,
    unsent_file: PathBuf,
    outbox: tokio::sync::Mutex<Outbox>,
}

#[derive(Default)]
struct Outbox {
    /// Oldest first. The store may have added any of them already.
    unconfirmed: VecDeque<UsageBatch>,
    batches_made: u64,
    has_file: bool,
}

impl UsageWriter {
    /// Takes over what the last daemon could not write.
    pub fn new(node: Arc<Node>, tally: Arc<Tally>, state_dir: &Path) -> Self {
        let unsent_file = state_dir.join(UNSENT_FILE);
        let mut outbox = Outbox::default();
        if unsent_file.exists() {
            match state_file::read(&unsent_file) {
                Ok(unconfirmed) => outbox = Outbox { unconfirmed, has_file: true, ..outbox },
                Err(error) => tracing::error!("some usage from before this start is not counted: {error:#}"),
            }
        }
        Self { node, tally, unsent_file, outbox: outbox.into() }
    }

    /// Writes all that was counted before this call, and has the store forget the days older than `keep`.
    /// Cancel-safe.
    pub async fn flush(&self, keep: Duration) -> StoreResult<()> {
        let mut outbox = self.outbox.lock().await;
        self.tally.catch_up();
        let sent = self.send_all(&mut outbox, keep).await;
        if sent.is_err() {
            self.save_unsent(&mut outbox);
        } else if outbox.has_file {
            outbox.has_file = std::fs::remove_file(&self.unsent_file).is_err();
        }
        sent
    }

    async fn send_all(&self, outbox: &mut Outbox, keep: Duration) -> StoreResult<()> {
        // The tally stays in one piece while earlier batches fail, so an outage makes no pile of them.
        self.send_unconfirmed(outbox, keep).await?;
        let rows = self.tally.take_rows();
        if !rows.is_empty() {
            outbox.batches_made += 1;
            let batch = UsageBatch { writer: self.node.id.clone(), sequence: outbox.batches_made, rows };
            outbox.unconfirmed.push_back(batch);
        }
        self.send_unconfirmed(outbox, keep).await
    }

    async fn send_unconfirmed(&self, outbox: &mut Outbox, keep: Duration) -> StoreResult<()> {
        let store = &self.node.store;
        while let Some(batch) = outbox.unconfirmed.front() {
            store.add_usage(batch, &first_kept_day(store.now(), keep)).await?;
            outbox.unconfirmed.pop_front();
        }
        Ok(())
    }

    /// The tally is saved under the number of the next batch. If this daemon goes on to send that batch, which
    /// holds at least as much, the store ignores the saved one.
    fn save_unsent(&self, outbox: &mut Outbox) {
        let mut unsent = outbox.unconfirmed.clone();
        let rows = self.tally.rows();
        if !rows.is_empty() {
            unsent.push_back(UsageBatch {
                writer: self.node.id.clone(),
                sequence: outbox.batches_made + 1,
                rows,
            });
        }
        match state_file::write(&self.unsent_file, &unsent) {
            Ok(()) => outbox.has_file = true,
            Err(error) => {
                tracing::warn!(
                    "recent usage is only in memory, since {UNSENT_FILE} cannot be written: {error}"
                )
            }
        }
    }
}
