//! Which caches are ready, being built, or could not be built.

use super::folder::Cache;
use serde::Serialize;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;
use tokio::sync::Mutex as AsyncMutex;
use tokio::task::spawn_blocking;

/// It outlasts reloads.
#[derive(Default)]
pub struct SharedCaches {
    /// Only a daemon has one.
    pub(super) folder: OnceLock<PathBuf>,
    /// By language.
    states: Mutex<BTreeMap<String, State>>,
    pub(super) opening: AsyncMutex<()>,
    pub(super) building: AsyncMutex<()>,
    /// Held while a toolchain is looked at for a Bash job or a session, so that such cells cannot pile up.
    pub(super) checking: Arc<AsyncMutex<()>>,
}

#[derive(Clone)]
pub(super) enum State {
    Building,
    Ready(Arc<Cache>),
    Failed { name: String, generation: u64, at: Instant },
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
pub enum CacheStatus {
    Building,
    Ready,
    Failed,
}

impl SharedCaches {
    pub fn keep_in(&self, folder: PathBuf) {
        self.folder.get_or_init(|| folder);
    }

    /// By language, for those whose cache some job has wanted.
    pub fn statuses(&self) -> BTreeMap<String, CacheStatus> {
        let status = |state: &State| match state {
            State::Building => CacheStatus::Building,
            State::Ready(_) => CacheStatus::Ready,
            State::Failed { .. } => CacheStatus::Failed,
        };
        let states = self.states.lock().expect("no holder panics");
        states.iter().map(|(language, state)| (language.clone(), status(state))).collect()
    }

    pub(super) async fn is_ready(&self, language: &str, name: &str) -> bool {
        match self.state(language) {
            Some(State::Ready(cache)) if cache.name == name => {
                spawn_blocking(move || cache.is_unchanged()).await.unwrap_or(false)
            }
            _ => false,
        }
    }

    pub(super) fn state(&self, language: &str) -> Option<State> {
        self.states.lock().expect("no holder panics").get(language).cloned()
    }

    pub(super) fn set(&self, language: &str, state: State) {
        self.states.lock().expect("no holder panics").insert(language.to_owned(), state);
    }
}
