//! Chooses SQLite or Redis from the configuration.

use super::{Store, SystemClock, redis, sqlite};
use crate::config::store::split_address;
use crate::config::{Config, LoadedFiles};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub fn open(config: &Config, loaded_files: &LoadedFiles, state_dir: &Path) -> anyhow::Result<Arc<dyn Store>> {
    Ok(match config.store.redis_url() {
        Some(_) => Arc::new(redis::RedisStore::new(&config.store, &loaded_files.store, None)?),
        None => Arc::new(sqlite::SqliteStore::open(state_dir, Arc::new(SystemClock))?),
    })
}

/// Whether the store's settings could be used, without connecting to it.
pub fn check(config: &Config) -> anyhow::Result<()> {
    config.store.check_complete()?;
    if let Some(url) = &config.store.redis {
        redis::RedisUrl::parse(&config.store).map_err(|error| config.at(url, error))?;
    }
    for sentinel in &config.store.sentinels {
        split_address(sentinel.get_ref()).map_err(|error| config.at(sentinel, error))?;
    }
    Ok(())
}

/// The Unix socket by which Redis is reached, if it is.
pub fn socket_path(config: &Config) -> Option<PathBuf> {
    match redis::RedisUrl::parse(&config.store).ok()?.address {
        redis::Address::Unix(path) => Some(path),
        redis::Address::Tcp(..) => None,
    }
}
