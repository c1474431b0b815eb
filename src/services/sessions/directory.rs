//! Records in a shared store which daemons have had a tenant's sessions, so that any of them can list them all.

use super::links::hmac_of;
use super::service::Sessions;
use crate::job::{Problem, random_hex};
use crate::layers::Caller;
use crate::store::Record;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::sync::LazyLock;
use std::time::Duration;
use subtle::ConstantTimeEq;

const DIRECTORY_LIFE: Duration = Duration::from_secs(365 * 86_400);
/// Signs listing tokens. It lasts as long as this gateway's node id does.
static SECRET: LazyLock<String> = LazyLock::new(|| random_hex(32));

#[derive(PartialEq, Serialize, Deserialize)]
pub struct DirectoryEntry {
    node: String,
    pub url: String,
    /// The daemon accepts this in place of a key, for listing the tenant's sessions and nothing else.
    pub listing_token: String,
}

fn directory_key(tenant: &str) -> String {
    format!("session-daemons:{}", json!([tenant]))
}

fn listing_token(tenant: &str) -> String {
    format!("{}.{}", hex::encode(tenant), hmac_of(&SECRET, &json!(["list", tenant])))
}

fn entries_in(record: Option<&Record>) -> Vec<DirectoryEntry> {
    record.and_then(Record::split).map(|(entries, _)| entries).unwrap_or_default()
}

impl Sessions {
    fn uses_directory(&self) -> bool {
        self.node.store.is_shared() && self.snapshot.get().config.sessions.forward
    }

    /// Adds this daemon to the tenant's directory, and drops those that have died.
    pub(super) async fn join_directory(&self, tenant: &str, url: &str) -> Result<(), Problem> {
        if !self.uses_directory() {
            return Ok(());
        }
        let key = directory_key(tenant);
        loop {
            let own = DirectoryEntry {
                node: self.node.id.clone(),
                url: url.to_owned(),
                listing_token: listing_token(tenant),
            };
            let old = self.node.store.get(&key).await?;
            let entries = entries_in(old.as_ref());
            if entries.contains(&own) {
                return Ok(());
            }
            let mut entries = self.live_others(entries).await?;
            entries.push(own);
            let new = Record::join(random_hex(16), &entries, &[]);
            let stamp = old.as_ref().map(|old| old.stamp.as_str());
            if self.node.store.swap(&key, stamp, Some((&new, DIRECTORY_LIFE))).await? {
                return Ok(());
            }
        }
    }

    /// The other daemons that may have sessions of this tenant. None unless `sessions.forward` is set.
    pub async fn other_daemons(&self, tenant: &str) -> Result<Vec<DirectoryEntry>, Problem> {
        if !self.uses_directory() {
            return Ok(Vec::new());
        }
        let record = self.node.store.get(&directory_key(tenant)).await?;
        self.live_others(entries_in(record.as_ref())).await
    }

    async fn live_others(&self, entries: Vec<DirectoryEntry>) -> Result<Vec<DirectoryEntry>, Problem> {
        let mut live = Vec::new();
        for entry in entries {
            if entry.node != self.node.id && !self.node.is_dead(&entry.node).await? {
                live.push(entry);
            }
        }
        Ok(live)
    }

    /// The tenant for which this daemon published `token`.
    pub fn caller_with_listing_token(&self, token: &[u8]) -> Option<Caller> {
        let tenant = String::from_utf8(hex::decode(token.split(|byte| *byte == b'.').next()?).ok()?).ok()?;
        let is_correct: bool = listing_token(&tenant).as_bytes().ct_eq(token).into();
        if is_correct { self.snapshot.get().caller(&tenant) } else { None }
    }
}
