//! Tells other daemons, through a shared store, where a session is.

use super::open::OpenSession;
use crate::job::{Code, Problem};
use crate::store::{Node, Record};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// How long the store keeps a session's quota charge and its address. Closing the session removes both sooner.
pub(super) const RECORD_LIFE: Duration = Duration::from_secs(365 * 86_400);

#[derive(Serialize, Deserialize)]
pub(super) struct Address {
    pub node: String,
    pub url: Option<String>,
    /// Older daemons publish none.
    pub forwarding_token: Option<String>,
}

fn address_key(tenant: &str, id: &str) -> String {
    format!("session:{}", serde_json::json!([tenant, id]))
}

pub(super) async fn publish(node: &Node, open: &OpenSession, address: &Address) -> Result<(), Problem> {
    let record = Record::join(open.id.clone(), address, &[]);
    let key = address_key(&open.tenant, &open.id);
    // A handle can come again after the daemon that had it died.
    let stale = node.store.get(&key).await?.map(|stale| stale.stamp);
    node.store.swap(&key, stale.as_deref(), Some((&record, RECORD_LIFE))).await.map(drop)
}

pub(super) fn forget(node: &Arc<Node>, open: &OpenSession) {
    if !node.store.is_shared() {
        return;
    }
    let (key, stamp) = (address_key(&open.tenant, &open.id), open.id.clone());
    node.keep_trying(move |store| {
        let (key, stamp) = (key.clone(), stamp.clone());
        async move { store.swap(&key, Some(&stamp), None).await }
    });
}

/// `None` unless another daemon has the session, and is alive.
pub(super) async fn of_other_daemon(
    node: &Arc<Node>,
    tenant: &str,
    id: &str,
) -> Result<Option<Address>, Problem> {
    if !node.store.is_shared() {
        return Ok(None);
    }
    let record = node.store.get(&address_key(tenant, id)).await?;
    let Some((address, _)) = record.as_ref().and_then(Record::split::<Address>) else {
        return Ok(None);
    };
    if address.node == node.id || node.is_dead(&address.node).await? {
        return Ok(None);
    }
    Ok(Some(address))
}

/// The refusal that sends a client to the live daemon that has the session, if there is one.
pub(super) async fn elsewhere(
    node: &Arc<Node>,
    tenant: &str,
    id: &str,
    target: &str,
) -> Result<Option<Problem>, Problem> {
    let Some(Address { url, .. }) = of_other_daemon(node, tenant, id).await? else { return Ok(None) };
    let detail = format!(
        "this session is on another daemon, at {}",
        url.as_deref().unwrap_or("an address that its server.advertise does not give")
    );
    let location = url.map(|url| format!("{}{target}", url.trim_end_matches('/')).into());
    Ok(Some(Problem { location, ..Problem::new(Code::WrongNode, detail) }))
}
