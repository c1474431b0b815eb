//! Tells other daemons, through a shared store, where a session is.

use super::open::OpenSession;
use super::service::Sessions;
use crate::job::{Code, Problem};
use crate::store::Record;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// How long the store keeps a session's quota charge and its address. Closing the session removes both sooner.
pub(super) const RECORD_LIFE: Duration = Duration::from_secs(365 * 86_400);

#[derive(Serialize, Deserialize)]
struct Address {
    node: String,
    url: Option<String>,
}

fn address_key(tenant: &str, id: &str) -> String {
    format!("session:{}", serde_json::json!([tenant, id]))
}

impl Sessions {
    pub(super) async fn publish_address(&self, open: &OpenSession) -> Result<(), Problem> {
        if !self.node.store.is_shared() {
            return Ok(());
        }
        let url = self.snapshot.get().config.server.advertise.as_ref().or(self.own_url.get()).cloned();
        let record = Record::join(open.id.clone(), &Address { node: self.node.id.clone(), url }, &[]);
        let key = address_key(&open.tenant, &open.id);
        // A handle can come again after the daemon that had it died.
        let stale = self.node.store.get(&key).await?.map(|stale| stale.stamp);
        self.node.store.swap(&key, stale.as_deref(), Some((&record, RECORD_LIFE))).await.map(drop)
    }

    pub(super) fn forget_address(&self, open: &OpenSession) {
        if !self.node.store.is_shared() {
            return;
        }
        let (key, stamp) = (address_key(&open.tenant, &open.id), open.id.clone());
        self.node.keep_trying(move |store| {
            let (key, stamp) = (key.clone(), stamp.clone());
            async move { store.swap(&key, Some(&stamp), None).await }
        });
    }

    /// The refusal that sends a client to the live daemon that has the session, if there is one.
    pub(super) async fn elsewhere(
        &self,
        tenant: &str,
        id: &str,
        target: &str,
    ) -> Result<Option<Problem>, Problem> {
        if !self.node.store.is_shared() {
            return Ok(None);
        }
        let record = self.node.store.get(&address_key(tenant, id)).await?;
        let Some((Address { node, url }, _)) = record.as_ref().and_then(Record::split) else {
            return Ok(None);
        };
        if node == self.node.id || self.node.is_dead(&node).await? {
            return Ok(None);
        }
        let detail = format!(
            "this session is on another daemon, at {}",
            url.as_deref().unwrap_or("an address that its server.advertise does not give")
        );
        let location = url.map(|url| format!("{}{target}", url.trim_end_matches('/')).into());
        Ok(Some(Problem { location, ..Problem::new(Code::WrongNode, detail) }))
    }
}
