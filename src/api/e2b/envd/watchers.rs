//! Watchers that a client polls. Each lasts until it is removed, its error is read, or its sandbox ends.

use super::connect::Messages;
use super::watch::{self, Watch};
use crate::api::e2b::sandbox::Sandbox;
use crate::http::body::JsonBody;
use crate::job::{Code, Problem, quoted};
use axum::{Extension, Json};
use futures_util::StreamExt;
use serde::Deserialize;
use serde_json::{Value, json};
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

/// Those that have failed count too. The kernel lets a session have 8 that work.
const MOST_PER_SANDBOX: usize = 16;
/// Further events wait in the session.
const MOST_HELD_EVENTS: usize = 256;
const MOST_EVENTS_PER_POLL: usize = 2000;
/// A poll ends after this much silence, so that it has the changes of the request before it.
const SILENCE: Duration = Duration::from_millis(30);
const LONGEST_POLL: Duration = Duration::from_secs(1);

type Event = Result<Value, Problem>;

/// By the sandbox's id and the watcher's.
#[derive(Default)]
pub struct Watchers {
    all: Mutex<HashMap<(String, String), Arc<Watcher>>>,
    created: AtomicU64,
}

struct Watcher {
    unread: tokio::sync::Mutex<Unread>,
    _task: AbortOnDropHandle<()>,
}

struct Unread {
    events: mpsc::Receiver<Event>,
    /// Kept for the next poll, when events came before it.
    error: Option<Problem>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WatcherId {
    watcher_id: String,
}

impl Watchers {
    fn all(&self) -> MutexGuard<'_, HashMap<(String, String), Arc<Watcher>>> {
        self.all.lock().expect("no holder panics")
    }
}

pub async fn create(
    sandbox: Sandbox,
    Extension(watchers): Extension<Arc<Watchers>>,
    JsonBody(request): JsonBody<Watch>,
) -> Result<Json<Value>, Problem> {
    let events = watch::events(&sandbox, request).await?;
    // The time keeps an id from an earlier daemon from naming a new watcher.
    let id = format!(
        "w{}-{}",
        jiff::Timestamp::now().as_second(),
        watchers.created.fetch_add(1, Ordering::Relaxed)
    );
    let key = (sandbox.open.id.clone(), id.clone());
    let mut all = watchers.all();
    if all.keys().filter(|(owner, _)| *owner == key.0).count() >= MOST_PER_SANDBOX {
        let detail = format!("the sandbox has {MOST_PER_SANDBOX} watchers, which is the most; stop some");
        return Err(Problem::new(Code::QuotaExceeded, detail));
    }
    let (sender, receiver) = mpsc::channel(MOST_HELD_EVENTS);
    let (owner, own_key) = (watchers.clone(), key.clone());
    let task = tokio::spawn(async move {
        tokio::select! {
            () = pass_on(events, sender) => sandbox.open.until_closed().await,
            () = sandbox.open.until_closed() => {}
        }
        owner.all().remove(&own_key);
    });
    let unread = Unread { events: receiver, error: None }.into();
    all.insert(key, Arc::new(Watcher { unread, _task: AbortOnDropHandle::new(task) }));
    Ok(Json(json!({ "watcherId": id })))
}

async fn pass_on(mut events: Messages, sender: mpsc::Sender<Event>) {
    while let Some(event) = events.next().await {
        let is_last = event.is_err();
        if sender.send(event).await.is_err() || is_last {
            return;
        }
    }
}

pub async fn poll(
    sandbox: Sandbox,
    Extension(watchers): Extension<Arc<Watchers>>,
    JsonBody(WatcherId { watcher_id }): JsonBody<WatcherId>,
) -> Result<Json<Value>, Problem> {
    let key = (sandbox.open.id.clone(), watcher_id);
    let watcher = watchers.all().get(&key).cloned().ok_or_else(|| not_found(&key.1))?;
    let mut unread = watcher.unread.lock().await;
    let (mut events, began) = (Vec::new(), Instant::now());
    while events.len() < MOST_EVENTS_PER_POLL && began.elapsed() < LONGEST_POLL {
        match timeout(SILENCE, unread.events.recv()).await {
            Ok(Some(Ok(event))) => events.push(event),
            Ok(Some(Err(problem))) => unread.error = Some(problem),
            Ok(None) | Err(_) => break,
        }
    }
    if events.is_empty()
        && let Some(problem) = unread.error.take()
    {
        watchers.all().remove(&key);
        return Err(problem);
    }
    Ok(Json(json!({ "events": events })))
}

pub async fn remove(
    sandbox: Sandbox,
    Extension(watchers): Extension<Arc<Watchers>>,
    JsonBody(WatcherId { watcher_id }): JsonBody<WatcherId>,
) -> Result<Json<Value>, Problem> {
    let key = (sandbox.open.id.clone(), watcher_id);
    watchers.all().remove(&key).ok_or_else(|| not_found(&key.1))?;
    Ok(Json(json!({})))
}

fn not_found(id: &str) -> Problem {
    Problem::new(Code::NotFound, format!("watcher with id {} not found", quoted(id)))
}
