//! Finds a tenant by its API key or by its name.

use crate::config::{ApiKey, Config, KeyHash, Tenant};
use crate::job::{Code, Problem, quoted};
use jiff::Timestamp;
use std::collections::HashMap;
use std::sync::Arc;
use subtle::ConstantTimeEq;
use toml::Spanned;

#[derive(Default)]
pub struct Keys {
    /// By the first byte of the key's hash. Timing can reveal that byte, but a caller can compute it anyway.
    by_hash: HashMap<u8, Vec<(ApiKey, Arc<Tenant>)>>,
    by_name: HashMap<String, Arc<Tenant>>,
}

impl Keys {
    /// `admin_key` is the key of the default tenant, if `config` has that one.
    pub fn new(config: &Config, admin_key: Option<KeyHash>) -> Self {
        let mut keys = Self::default();
        for tenant in &config.tenants {
            keys.add(tenant.clone(), tenant.keys());
        }
        if config.has_default_admin() {
            keys.add(Tenant::default_admin(), admin_key.map(|hash| ApiKey::from(Spanned::new(0..0, hash))));
        }
        keys
    }

    fn add(&mut self, tenant: Tenant, keys: impl IntoIterator<Item = ApiKey>) {
        let tenant = Arc::new(tenant);
        for key in keys {
            self.by_hash.entry(key.sha256.get_ref().0[0]).or_default().push((key, tenant.clone()));
        }
        self.by_name.insert(tenant.name().to_owned(), tenant);
    }

    pub fn tenant_named(&self, name: &str) -> Option<Arc<Tenant>> {
        self.by_name.get(name).cloned()
    }

    /// Also gives the key's name. Fails if the key is unknown or has expired.
    pub fn tenant_with_key(&self, key: &[u8]) -> Result<(Arc<Tenant>, String), Problem> {
        let KeyHash(given) = KeyHash::of(key);
        let mut candidates = self.by_hash.get(&given[0]).into_iter().flatten();
        let Some((key, tenant)) = candidates.find(|(known, _)| known.sha256.get_ref().0.ct_eq(&given).into())
        else {
            return Err(Problem::new(Code::Unauthorized, "the key is not valid"));
        };
        if let Some(end) = key.expires_at()
            && key.has_expired(Timestamp::now())
        {
            let detail =
                format!("the key {} expired at {end}; ask the operator for a new one", quoted(&key.name()));
            return Err(Problem::new(Code::Unauthorized, detail));
        }
        Ok((tenant.clone(), key.name()))
    }
}
