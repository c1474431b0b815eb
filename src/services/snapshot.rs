//! All that a reload replaces, as one value behind one handle.

use super::keys::Keys;
use super::languages::Languages;
use crate::budget::Prices;
use crate::config::Config;
use crate::guard::Guard;
use crate::job::{Code, Problem};
use crate::layers::{Caller, EndedBy};
use crate::tools::ToolCatalog;
use std::sync::{Arc, RwLock};

pub struct Snapshot {
    pub config: Arc<Config>,
    pub keys: Keys,
    pub guard: Guard,
    pub tls: Option<tokio_rustls::TlsAcceptor>,
    pub certificate_expiry: Option<jiff::Timestamp>,
    /// For the collector of traces, by name and value.
    pub collector_headers: Vec<(String, String)>,
    pub languages: Languages,
    pub tools: ToolCatalog,
    pub prices: Prices,
    /// A hash of every file that it was loaded from.
    pub files_sha256: String,
}

impl Snapshot {
    /// `None` if no tenant has this name, or it is suspended.
    pub fn caller(&self, tenant: &str) -> Option<Caller> {
        self.require_caller(tenant).ok()
    }

    /// As [`Self::caller`], with a refusal that gives the cause.
    pub fn require_caller(&self, tenant: &str) -> Result<Caller, Problem> {
        let caller = self.caller_even_if_suspended(tenant)?;
        caller.check_not_suspended()?;
        Ok(caller)
    }

    /// For a request whose refusal is to be audited under its tenant's name.
    pub fn caller_even_if_suspended(&self, tenant: &str) -> Result<Caller, Problem> {
        match self.keys.tenant_named(tenant) {
            Some(found) => Ok(Caller::new(self.config.clone(), found)),
            None => Err(Problem::new(Code::Forbidden, "this tenant is no longer configured")),
        }
    }

    /// Why the tenant's work must end, if it must.
    pub fn shut_out_by(&self, tenant: &str) -> Option<EndedBy> {
        match self.keys.tenant_named(tenant) {
            Some(found) if !found.suspended => None,
            Some(_) => Some(EndedBy::Suspension),
            None => Some(EndedBy::Removal),
        }
    }

    /// Fails if no tenant has this API key, or it has expired.
    pub fn caller_with_key(&self, key: &[u8]) -> Result<Caller, Problem> {
        // A scraper's key opens nothing else, even if it is also the one in `CORDON_API_KEY`.
        if self.config.is_scraper_key(key) {
            return Err(Problem::new(
                Code::Unauthorized,
                "this is a scraper's key, which opens only /metrics",
            ));
        }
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
