//! A record for each tenant of the ids of its latest jobs, for a protocol that lists them.

use super::service::JobQueue;
use crate::job::{Problem, random_hex};
use crate::shares::Shares;
use crate::store::{Micros, Record};
use serde_json::json;
use std::sync::LazyLock;

const MOST_LISTED: usize = 1000;

/// One writer for each tenant, so that this daemon's own writes do not make each other start again.
static WRITERS: LazyLock<Shares> = LazyLock::new(|| Shares::new(1, 64));

/// An id, and when it was listed.
type Entry = (String, Micros);

fn key(tenant: &str) -> String {
    format!("job-list:{}", json!([tenant]))
}

impl JobQueue {
    /// Newest first. A job is listed for `jobs.keep` from its submission.
    pub async fn listed(&self, tenant: &str) -> Result<Vec<String>, Problem> {
        let record = self.node.store.get(&key(tenant)).await?;
        Ok(self.live_entries(record.as_ref()).into_iter().rev().map(|(id, _)| id).collect())
    }

    /// How many jobs the tenant's queue holds, up to the latest of its newest listed jobs that is still there.
    pub async fn length_up_to_latest(&self, tenant: &str) -> Result<u64, Problem> {
        // Jobs start in order, so if more have finished than can run at once, all before them have started.
        let running = self.snapshot.get().config.queue.running as usize;
        for id in self.listed(tenant).await?.iter().take(running) {
            if let Some(position) = self.node.store.position(tenant, id).await? {
                return Ok(position);
            }
        }
        Ok(0)
    }

    pub async fn add_to_list(&self, tenant: &str, ids: Vec<String>) -> Result<(), Problem> {
        let unlisted = || self.local.unlisted.lock().expect("no holder panics");
        unlisted().entry(tenant.to_owned()).or_default().extend(ids);
        let _writer = WRITERS.of(tenant).acquire(1).await;
        let Some(ids) = unlisted().remove(tenant) else { return Ok(()) };
        let now = self.node.store.now();
        self.change_list(tenant, |entries| entries.extend(ids.iter().map(|id| (id.clone(), now)))).await
    }

    pub(super) async fn remove_from_list(&self, tenant: &str, id: &str) -> Result<(), Problem> {
        let _writer = WRITERS.of(tenant).acquire(1).await;
        self.change_list(tenant, |entries| entries.retain(|(listed, _)| listed != id)).await
    }

    async fn change_list(&self, tenant: &str, change: impl Fn(&mut Vec<Entry>)) -> Result<(), Problem> {
        let (store, key) = (&self.node.store, key(tenant));
        loop {
            let old = store.get(&key).await?;
            let mut entries = self.live_entries(old.as_ref());
            change(&mut entries);
            let latest = &entries[entries.len().saturating_sub(MOST_LISTED)..];
            let new = Record::join(random_hex(8), &latest, &[]);
            let stamp = old.as_ref().map(|old| old.stamp.as_str());
            if store.swap(&key, stamp, Some((&new, self.keep()))).await? {
                return Ok(());
            }
        }
    }

    fn live_entries(&self, record: Option<&Record>) -> Vec<Entry> {
        let mut entries: Vec<Entry> =
            record.and_then(Record::split).map(|(entries, _)| entries).unwrap_or_default();
        let oldest = self.node.store.now().saturating_sub(self.keep().as_micros() as Micros);
        entries.retain(|(_, listed)| *listed > oldest);
        entries
    }
}
