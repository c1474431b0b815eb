//! Environments from a requirements file or a `package.json`.

use crate::cli::progress::Progress;
use crate::config::Config;
use crate::environment::{Build, Manifest};
use anyhow::{Result, bail};
use std::path::PathBuf;

#[derive(clap::Args)]
#[group(id = "from_requirements")]
pub struct Args {
    /// Python packages, in pip's format
    #[arg(long, short = 'r', value_name = "FILE")]
    requirements: Option<PathBuf>,
}

/// Fills [`Build::files`], and sets the manifest's `python`, `npm`, `session_env` and `preload`.
pub fn build(
    _args: &Args,
    _config: &Config,
    _build: &Build,
    _manifest: &mut Manifest,
    _progress: &Progress,
) -> Result<()> {
    bail!("requirements are not supported")
}
