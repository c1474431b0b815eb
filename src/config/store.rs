//! `[store]`: where counts, keys and queued jobs are kept.

use serde::Deserialize;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    pub redis: Option<toml::Spanned<String>>,
}

impl Store {
    /// Whether both name the same store. A reload cannot move a daemon to another.
    pub fn is_same(&self, other: &Self) -> bool {
        self.redis_url() == other.redis_url()
    }

    pub fn redis_url(&self) -> Option<&str> {
        self.redis.as_ref().map(|url| url.get_ref().trim())
    }
}
