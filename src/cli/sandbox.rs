//! What the commands that build cells share.

use super::solo::Solo;
use crate::config::{Config, Waiver};
use crate::document::Document;
use crate::host::PreparedHost;
use crate::loader::compile;
use crate::runner::Runner;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use wire::protocol::Greeting;

#[derive(Clone, clap::Args, Serialize, Deserialize)]
pub struct SandboxArgs {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Go on without these layers where the host lacks them
    #[arg(long, value_name = "LAYERS", value_delimiter = ',', ignore_case = true)]
    allow_missing: Vec<Waiver>,
}

impl SandboxArgs {
    pub fn load(&self) -> Result<Config> {
        self.load_from(None)
    }

    /// A `document` stands for what the configuration file holds.
    pub fn load_from(&self, document: Option<Document>) -> Result<Config> {
        let mut config = match document {
            Some(document) => Config::load_from(self.config.as_deref(), document)?,
            None => Config::load(self.config.as_deref())?,
        };
        crate::store::check(&config)?;
        config.sandbox.allow_missing.extend(&self.allow_missing);
        Ok(config)
    }
}

/// Does `work` with a supervisor of its own, which has cleaned up by the time this returns.
pub fn without_daemon<T>(config: Config, work: impl AsyncFnOnce(Runner) -> Result<T>) -> Result<T> {
    let compiled = compile(&config)?;
    let host = PreparedHost::new(nix::unistd::getpid())?;
    host.require_all_but(&config.sandbox.allow_missing)?;
    let (configuration, settings) = compiled.build(&host.setup)?;
    let (_supervisor, channel) = Solo::start(host.setup.clone(), configuration, crate::log::settings())?;
    host.handed_over();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let greeting: Greeting = channel.receive().context("the supervisor died")?;
    let settings = settings.for_generation(greeting.generation);
    runtime.block_on(async { work(Runner::new(channel, settings, greeting.first_id)?.0).await })
}
