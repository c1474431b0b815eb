//! Finds a tenant by its API key or by its name.

use crate::config::{Config, KeyHash, Tenant};
use std::collections::HashMap;
use std::sync::Arc;
use subtle::ConstantTimeEq;

#[derive(Default)]
pub struct Keys {
    /// By the first byte of the key's hash. Timing can reveal that byte, but a caller can compute it anyway.
    by_hash: HashMap<u8, Vec<(KeyHash, Arc<Tenant>)>>,
    by_name: HashMap<String, Arc<Tenant>>,
}

impl Keys {
    /// `admin_key` is the key of the default tenant, which exists only if `config` lists no tenants.
    pub fn new(config: &Config, admin_key: Option<KeyHash>) -> Self {
        let mut keys = Self::default();
        for tenant in &config.tenants {
            keys.add(tenant.clone(), tenant.key_sha256.iter().map(|hash| *hash.get_ref()));
        }
        if config.tenants.is_empty() {
            keys.add(Tenant::default_admin(), admin_key);
        }
        keys
    }

    fn add(&mut self, tenant: Tenant, hashes: impl IntoIterator<Item = KeyHash>) {
        let tenant = Arc::new(tenant);
        for hash in hashes {
            self.by_hash.entry(hash.0[0]).or_default().push((hash, tenant.clone()));
        }
        self.by_name.insert(tenant.name().to_owned(), tenant);
    }

    pub fn tenant_named(&self, name: &str) -> Option<Arc<Tenant>> {
        self.by_name.get(name).cloned()
    }

    /// Also gives the key's name, which is the start of its hash.
    pub fn tenant_with_key(&self, key: &[u8]) -> Option<(Arc<Tenant>, String)> {
        let KeyHash(given) = KeyHash::of(key);
        let (_, tenant) =
            self.by_hash.get(&given[0])?.iter().find(|(known, _)| known.0.ct_eq(&given).into())?;
        Some((tenant.clone(), hex::encode(&given[..4])))
    }
}
