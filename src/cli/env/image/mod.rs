//! Environments from OCI images.

use crate::cli::progress::Progress;
use crate::environment::{Build, Manifest};
use anyhow::{Result, bail};

#[derive(clap::Args)]
#[group(id = "from_image")]
pub struct Args {
    /// An image: a name in a registry, or oci:FOLDER, oci-archive:FILE or docker-archive:FILE
    #[arg(long = "image", value_name = "IMAGE", conflicts_with = "from_requirements")]
    pub source: Option<String>,
}

/// Fills [`Build::image_root`], and sets the manifest's `env` and `image`, but for its languages.
pub fn build(_args: &Args, _build: &Build, _manifest: &mut Manifest, _progress: &Progress) -> Result<()> {
    bail!("images are not supported")
}
