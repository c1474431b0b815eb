//! Tells other daemons, through a shared store, where a session is.

use super::links::hmac_of;
use super::open::OpenSession;
use super::service::Sessions;
use crate::job::{Code, Problem};
use crate::layers::Caller;
use crate::store::Record;
use serde::{Deserialize, Serialize};
use std::time::Duration;
use subtle::ConstantTimeEq;
use url::Url;

/// How long the store keeps a session's quota charge and its address. Closing the session removes both sooner.
pub(super) const RECORD_LIFE: Duration = Duration::from_secs(365 * 86_400);

/// How often a forwarded request checks that the daemon at its other end still has a lease.
const LEASE_CHECK: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
struct Address {
    node: String,
    url: Option<String>,
    /// Older daemons publish none.
    forwarding_token: Option<String>,
}

/// A live daemon that has a session which this one has not.
pub struct OtherDaemon {
    node: String,
    pub url: Url,
    /// It accepts this in place of a key, for that session alone.
    pub forwarding_token: Option<String>,
}

fn forwarding_token(open: &OpenSession) -> String {
    hmac_of(&open.secret(), &serde_json::json!(["forward", open.tenant, open.id]))
}

fn address_key(tenant: &str, id: &str) -> String {
    format!("session:{}", serde_json::json!([tenant, id]))
}

impl Sessions {
    pub fn advertised_url(&self) -> Option<String> {
        self.snapshot.get().config.server.advertise.as_ref().or(self.own_url.get()).cloned()
    }

    pub(super) async fn publish_address(&self, open: &OpenSession) -> Result<(), Problem> {
        if !self.node.store.is_shared() {
            return Ok(());
        }
        let address = Address {
            node: self.node.id.clone(),
            url: self.advertised_url(),
            forwarding_token: Some(forwarding_token(open)),
        };
        if let Some(url) = &address.url {
            self.join_directory(&open.tenant, url).await?;
        }
        let record = Record::join(open.id.clone(), &address, &[]);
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

    /// `None` unless another daemon has the session, and is alive.
    async fn address_of(&self, tenant: &str, id: &str) -> Result<Option<Address>, Problem> {
        if !self.node.store.is_shared() {
            return Ok(None);
        }
        let record = self.node.store.get(&address_key(tenant, id)).await?;
        let Some((address, _)) = record.as_ref().and_then(Record::split::<Address>) else {
            return Ok(None);
        };
        if address.node == self.node.id || self.node.is_dead(&address.node).await? {
            return Ok(None);
        }
        Ok(Some(address))
    }

    /// `None` also if that daemon has published no usable URL.
    pub async fn other_daemon_with(&self, tenant: &str, id: &str) -> Result<Option<OtherDaemon>, Problem> {
        if self.all().contains_key(id) {
            return Ok(None);
        }
        let Some(Address { node, url: Some(url), forwarding_token }) = self.address_of(tenant, id).await?
        else {
            return Ok(None);
        };
        Ok(url.parse().ok().map(|url| OtherDaemon { node, url, forwarding_token }))
    }

    /// Completes once the daemon's lease has run out. A host that loses power closes no connection.
    pub async fn death_of(&self, daemon: &OtherDaemon) {
        loop {
            tokio::time::sleep(LEASE_CHECK).await;
            if matches!(self.node.is_dead(&daemon.node).await, Ok(true)) {
                return;
            }
        }
    }

    /// The session's tenant, if `token` is the one that this daemon published for it.
    pub fn caller_with_forwarding_token(&self, id: &str, token: &[u8]) -> Option<Caller> {
        let open = self.all().get(id).cloned()?;
        let is_correct: bool = forwarding_token(&open).as_bytes().ct_eq(token).into();
        if is_correct { self.snapshot.get().caller(&open.tenant) } else { None }
    }

    /// The refusal that sends a client to the live daemon that has the session, if there is one.
    pub(super) async fn elsewhere(
        &self,
        tenant: &str,
        id: &str,
        target: &str,
    ) -> Result<Option<Problem>, Problem> {
        let Some(Address { url, .. }) = self.address_of(tenant, id).await? else { return Ok(None) };
        let detail = format!(
            "this session is on another daemon, at {}",
            url.as_deref().unwrap_or("an address that its server.advertise does not give")
        );
        let location = url.map(|url| format!("{}{target}", url.trim_end_matches('/')).into());
        Ok(Some(Problem { location, ..Problem::new(Code::WrongNode, detail) }))
    }
}
