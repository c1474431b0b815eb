//! `cordon env`

mod create;
mod export;
mod image;
mod requirements;

use crate::config::Config;
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Build an environment from requirements or an image, or replace the one of that name
    Create(Box<create::Args>),
    /// Print the record of an environment, from which `create --from-record` builds it again
    Export(export::Args),
}

/// Where the environments are.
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
    fn load(&self) -> Result<Config> {
        let mut config = super::config::load(self.config.as_deref())?;
        config.server.state_dir = self.state_dir.clone().or(config.server.state_dir.take());
        Ok(config)
    }
}

pub fn main(command: Command) -> Result<u8> {
    match command {
        Command::Create(args) => create::main(&args),
        Command::Export(args) => export::main(&args),
    }?;
    Ok(0)
}
