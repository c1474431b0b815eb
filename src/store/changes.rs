//! Wakes the tasks that wait for something in the store to change, so that they need not poll.
//!
//! A wake-up is only a hint to read the store again. With Redis one can be lost, and older daemons send none,
//! so there each waiter also polls now and then.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::sync::watch;

/// Each waiter lengthens the polling interval of its whole group by this much. So however many of a group
/// wait, they read the store at most 50 times a second between them.
const POLL_INTERVAL_PER_WAITER: Duration = Duration::from_millis(20);

/// Something that can change. The Lua scripts publish the same names.
#[derive(Clone, Copy)]
pub enum Topic<'a> {
    /// The record with this key was written or removed.
    Record(&'a str),
    /// The counter with this key fell.
    Counter(&'a str),
    /// A job joined some tenant's queue.
    Enqueued,
    /// A job left this tenant's queue.
    QueueMoved(&'a str),
    /// The job with this id left its queue.
    Dequeued(&'a str),
    /// A message came for the mailbox with this name.
    Mail(&'a str),
}

impl Topic<'_> {
    fn name(self) -> String {
        match self {
            Self::Record(key) => format!("record:{key}"),
            Self::Counter(key) => format!("counter:{key}"),
            Self::Enqueued => "enqueued".to_owned(),
            Self::QueueMoved(tenant) => format!("queue:{tenant}"),
            Self::Dequeued(id) => format!("job:{id}"),
            Self::Mail(mailbox) => format!("mail:{mailbox}"),
        }
    }
}

/// How changes reach this daemon.
#[derive(Clone, Copy, PartialEq)]
pub enum Delivery {
    /// It makes them all itself, so none is missed.
    InProcess,
    Subscribed,
    /// Other daemons' changes are not being heard.
    Unsubscribed,
}

pub struct Changes(Mutex<State>);

struct State {
    delivery: Delivery,
    topics: HashMap<String, watch::Sender<()>>,
    waiters_by_group: HashMap<String, u32>,
}

impl Changes {
    pub(super) fn new(delivery: Delivery) -> Arc<Self> {
        let state = State { delivery, topics: HashMap::new(), waiters_by_group: HashMap::new() };
        Arc::new(Self(Mutex::new(state)))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("no holder panics")
    }

    /// Call this before reading the store, so that a change in between is not missed. `group` is the tenant
    /// that waits, or empty for the daemon's own work.
    pub fn watch(self: &Arc<Self>, group: &str, topic: Topic) -> Watch {
        let topic = topic.name();
        let mut state = self.state();
        *state.waiters_by_group.entry(group.to_owned()).or_default() += 1;
        let receiver = state.topics.entry(topic.clone()).or_default().subscribe();
        Watch { changes: self.clone(), group: group.to_owned(), topic, receiver: Some(receiver) }
    }

    pub(super) fn announce(&self, topic: Topic) {
        self.announce_name(&topic.name());
    }

    pub(super) fn announce_name(&self, name: &str) {
        if let Some(sender) = self.state().topics.get(name) {
            sender.send_replace(());
        }
    }

    /// A new subscription wakes every waiter, since changes may have been missed before it.
    pub(super) fn set_delivery(&self, delivery: Delivery) {
        let mut state = self.state();
        state.delivery = delivery;
        if delivery == Delivery::Subscribed {
            for sender in state.topics.values() {
                sender.send_replace(());
            }
        }
    }

    /// How long a waiter of this group goes without reading the store. `None` is for ever.
    fn poll_interval(&self, group: &str) -> Option<Duration> {
        let state = self.state();
        let shortest = match state.delivery {
            Delivery::InProcess => return None,
            Delivery::Subscribed => Duration::from_secs(1),
            Delivery::Unsubscribed => Duration::from_millis(100),
        };
        let waiters = state.waiters_by_group.get(group).copied().unwrap_or(0);
        Some(shortest.max(POLL_INTERVAL_PER_WAITER * waiters))
    }
}

pub struct Watch {
    changes: Arc<Changes>,
    group: String,
    topic: String,
    /// `None` only while this is being dropped.
    receiver: Option<watch::Receiver<()>>,
}

impl Watch {
    /// Waits until the topic may have changed since the last call. Cancel-safe.
    pub async fn changed(&mut self) {
        let interval = self.changes.poll_interval(&self.group).unwrap_or(Duration::MAX);
        if let Some(receiver) = &mut self.receiver {
            let _ = tokio::time::timeout(interval, receiver.changed()).await;
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut state = self.changes.state();
        // Under the lock, so that exactly one of a topic's last two watchers sees no receiver left.
        self.receiver = None;
        if state.topics.get(&self.topic).is_some_and(|sender| sender.receiver_count() == 0) {
            state.topics.remove(&self.topic);
        }
        if let Some(waiters) = state.waiters_by_group.get_mut(&self.group) {
            *waiters -= 1;
            if *waiters == 0 {
                state.waiters_by_group.remove(&self.group);
            }
        }
    }
}
