//! The `concurrent` quota, which every daemon on the store shares. Jobs wait for it in order.

use super::caller::Account;
use crate::job::Problem;
use crate::store::{Charge, Micros, Node, Reservation, Topic};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

/// How often the first in line asks unprompted. Nothing announces a place that a dead daemon's lease frees.
const RECHECK: Duration = Duration::from_secs(2);
/// When the store may forget the counter, which is back at 0 long before.
const KEEP: Micros = 30 * 86_400_000_000;

pub fn key(account: &Account) -> String {
    account.key("concurrent", "")
}

#[derive(Default)]
pub struct ConcurrencyLimits(Mutex<HashMap<String, Weak<Line>>>);

struct Line {
    key: String,
    limits: Arc<ConcurrencyLimits>,
    /// tokio's lock is fair, so it is the waiting line.
    first: tokio::sync::Mutex<()>,
}

impl Drop for Line {
    fn drop(&mut self) {
        let mut lines = self.limits.0.lock().expect("no holder panics");
        if lines.get(&self.key).is_some_and(|line| line.strong_count() == 0) {
            lines.remove(&self.key);
        }
    }
}

pub struct ConcurrencyPermit {
    reservation: Reservation,
}

impl ConcurrencyLimits {
    /// `None` where the account has no such quota.
    pub async fn wait(
        self: &Arc<Self>,
        node: &Arc<Node>,
        account: &Account<'_>,
    ) -> Result<Option<ConcurrencyPermit>, Problem> {
        let Some(limit) = account.quota.concurrent else { return Ok(None) };
        let line = self.line(key(account));
        let _first = line.first.lock().await;
        let mut freed = node.store.changes().watch(account.tenant, Topic::Counter(&line.key));
        loop {
            let charge = Charge {
                key: line.key.clone(),
                amount: 1,
                limit: Some(limit),
                expires: node.store.now() + KEEP,
            };
            if let Ok(reservation) = node.reserve(&[charge]).await? {
                return Ok(Some(ConcurrencyPermit { reservation }));
            }
            let _ = tokio::time::timeout(RECHECK, freed.changed()).await;
        }
    }

    fn line(self: &Arc<Self>, key: String) -> Arc<Line> {
        let mut lines = self.0.lock().expect("no holder panics");
        if let Some(line) = lines.get(&key).and_then(Weak::upgrade) {
            return line;
        }
        let line = Arc::new(Line { key: key.clone(), limits: self.clone(), first: Default::default() });
        lines.insert(key, Arc::downgrade(&line));
        line
    }
}

impl ConcurrencyPermit {
    pub async fn release(self) {
        self.reservation.settle(Vec::new()).await;
    }
}
