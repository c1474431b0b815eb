//! All that a reload replaces, as one value behind one handle.

use super::keys::Keys;
use super::languages::Languages;
use crate::budget::Prices;
use crate::config::Config;
use crate::guard::Guard;
use crate::job::Problem;
use crate::layers::Caller;
use crate::tools::ToolCatalog;
use std::sync::{Arc, RwLock};

pub struct Snapshot {
    pub config: Arc<Config>,
    pub keys: Keys,
    pub guard: Guard,
    pub tls: Option<tokio_rustls::TlsAcceptor>,
    pub languages: Languages,
    pub tools: ToolCatalog,
    pub prices: Prices,
    /// A hash of every file that it was loaded from.
    pub files_sha256: String,
}

impl Snapshot {
    /// `None` if no tenant has this name.
    pub fn caller(&self, tenant: &str) -> Option<Caller> {
        Some(Caller::new(self.config.clone(), self.keys.tenant_named(tenant)?))
    }

    /// Fails if no tenant has this API key, or it has expired.
    pub fn caller_with_key(&self, key: &[u8]) -> Result<Caller, Problem> {
        let (tenant, key_name) = self.keys.tenant_with_key(key)?;
        let mut caller = Caller::new(self.config.clone(), tenant);
        caller.origin.key = Some(key_name);
        Ok(caller)
    }
}

/// The snapshot in force. Whoever has taken one keeps it, whatever is reloaded meanwhile.
pub struct CurrentSnapshot(RwLock<Arc<Snapshot>>);

impl CurrentSnapshot {
    pub fn new(snapshot: Snapshot) -> Self {
        Self(RwLock::new(Arc::new(snapshot)))
    }

    pub fn get(&self) -> Arc<Snapshot> {
        self.0.read().expect("no holder panics").clone()
    }

    pub fn replace(&self, snapshot: Snapshot) {
        *self.0.write().expect("no holder panics") = Arc::new(snapshot);
    }
}
