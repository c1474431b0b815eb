//! The arguments that say where the log is.

use crate::audit::LogFiles;
use crate::config::Config;
use anyhow::Result;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Location {
    /// A folder that holds the log, or one file of it [default: the daemon's state folder]
    #[arg(conflicts_with_all = ["state_dir", "config"])]
    path: Option<PathBuf>,
    /// The daemon's state folder
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// The daemon's configuration file, for the state folder that it names
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Location {
    pub fn log(&self) -> Result<LogFiles> {
        match self.path.as_ref().or(self.state_dir.as_ref()) {
            Some(path) => Ok(LogFiles::at(path)),
            None => Ok(LogFiles::at(&Config::load(self.config.as_deref())?.server.state_dir()?)),
        }
    }
}
