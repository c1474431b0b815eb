//! Lets one HTTP request cancel the call that another is making.

use serde::Serialize;
use serde_json::json;
use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard};
use tokio_util::sync::CancellationToken;

/// The calls under way that a later request may cancel.
#[derive(Default)]
pub struct RunningCalls(Mutex<HashMap<String, CancellationToken>>);

pub struct Registered<'a> {
    calls: &'a RunningCalls,
    key: String,
    pub cancel: CancellationToken,
}

fn call_key(tenant: &str, client: &str, id: &impl Serialize) -> String {
    json!([tenant, client, id]).to_string()
}

impl RunningCalls {
    fn all(&self) -> MutexGuard<'_, HashMap<String, CancellationToken>> {
        self.0.lock().expect("no holder panics")
    }

    pub fn cancel(&self, tenant: &str, client: &str, id: &impl Serialize) {
        if let Some(token) = self.all().get(&call_key(tenant, client, id)) {
            token.cancel();
        }
    }

    pub fn register(&self, tenant: &str, client: &str, id: &impl Serialize) -> Registered<'_> {
        let key = call_key(tenant, client, id);
        let cancel = CancellationToken::new();
        self.all().insert(key.clone(), cancel.clone());
        Registered { calls: self, key, cancel }
    }
}

impl Drop for Registered<'_> {
    fn drop(&mut self) {
        self.calls.all().remove(&self.key);
    }
}
