//! The flags that say where the environments are.

use crate::config::Config;
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct StoreArgs {
    /// The daemon's configuration file
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The daemon's state folder; the environments are kept beside it
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl StoreArgs {
    pub fn load(&self) -> Result<Config> {
        let mut config = crate::cli::config::load(self.config.as_deref())?;
        config.server.state_dir = self.state_dir.clone().or(config.server.state_dir.take());
        Ok(config)
    }
}
