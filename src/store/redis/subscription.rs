//! Hears, on a connection of its own, the changes that scripts publish.

use super::server::{Address, Server};
use crate::store::changes::{Changes, Delivery};
use anyhow::{Context, Result};
use futures_util::StreamExt;
use redis::aio::PubSub;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// `prelude.lua` publishes on it.
const CHANNEL: &str = "cordon:1:changes";
/// After this long with no message, Redis is pinged, and has as long again to answer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(500);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(30);

/// Runs until it is aborted.
pub async fn keep_listening(server: Arc<Server>, address: Address, changes: Arc<Changes>) {
    let mut pause = FIRST_RETRY_PAUSE;
    loop {
        match timeout(IDLE_TIMEOUT, subscribe(&server, &address)).await {
            Ok(Ok(subscription)) => {
                pause = FIRST_RETRY_PAUSE;
                changes.set_delivery(Delivery::Subscribed);
                let Err(error) = listen(subscription, &changes).await;
                tracing::debug!("the subscription to Redis ended: {error}");
            }
            Ok(Err(error)) if pause == FIRST_RETRY_PAUSE && error.to_string().contains("permissions") => {
                tracing::warn!(
                    "Redis does not let this user subscribe, so waiting requests hear late of what other \
                     daemons did; add &cordon:* and +@pubsub to its ACL"
                );
            }
            Ok(Err(error)) => tracing::debug!("cannot subscribe to Redis: {error}"),
            Err(_) => tracing::debug!("cannot subscribe to Redis: it does not answer"),
        }
        changes.set_delivery(Delivery::Unsubscribed);
        sleep(pause).await;
        pause = MAX_RETRY_PAUSE.min(pause * 2);
    }
}

async fn subscribe(server: &Server, address: &Address) -> Result<PubSub> {
    let mut subscription = PubSub::new(&server.login, server.open_stream(address).await?).await?;
    subscription.subscribe(CHANNEL).await?;
    Ok(subscription)
}

async fn listen(subscription: PubSub, changes: &Changes) -> Result<Infallible> {
    let (mut requests, mut messages) = subscription.split();
    loop {
        match timeout(IDLE_TIMEOUT, messages.next()).await {
            Ok(message) => {
                let message = message.context("the connection was closed")?;
                changes.announce_name(&String::from_utf8_lossy(message.get_payload_bytes()));
            }
            Err(_) => {
                timeout(IDLE_TIMEOUT, requests.ping::<redis::Value>())
                    .await
                    .context("it does not answer")??;
            }
        }
    }
}
