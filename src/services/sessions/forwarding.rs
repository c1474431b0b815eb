//! What daemons on one store need in order to pass a session's requests on to each other.

use super::address::{self, Address};
use super::links::hmac_of;
use super::open::OpenSession;
use super::service::Sessions;
use crate::job::Problem;
use crate::layers::Caller;
use std::time::Duration;
use subtle::ConstantTimeEq;
use url::Url;

/// How often a forwarded request checks that the daemon at its other end still has a lease.
const LEASE_CHECK: Duration = Duration::from_secs(5);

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
        address::publish(&self.node, open, &address).await
    }

    /// `None` also if that daemon has published no usable URL.
    pub async fn other_daemon_with(&self, tenant: &str, id: &str) -> Result<Option<OtherDaemon>, Problem> {
        if self.all().contains_key(id) {
            return Ok(None);
        }
        let Some(Address { node, url: Some(url), forwarding_token }) =
            address::of_other_daemon(&self.node, tenant, id).await?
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
}
