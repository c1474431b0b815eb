//! Environments from OCI images. This process fetches blobs and verifies their digests. Everything that is
//! compressed or a tar archive is read by the [`unpacker`], a confined child.

mod blob;
mod digest;
mod limits;
mod local;
mod name;
mod registry;
mod resolve;
pub mod unpacker;

use crate::cli::progress::Progress;
use crate::config::units;
use crate::document::escape_for_terminal;
use crate::environment::{Build, ImageRecord, Manifest};
use anyhow::{Context, Result, anyhow};
use indicatif::HumanBytes;
use limits::Limits;
use local::Files;
use name::ImageName;
use registry::Registry;
use resolve::{BlobSource, Image};
use std::collections::BTreeMap;
use unpacker::Unpacker;

#[derive(clap::Args)]
#[group(id = "from_image")]
pub struct Args {
    /// An image: a name in a registry, or oci:FOLDER, oci-archive:FILE or docker-archive:FILE
    #[arg(long = "image", value_name = "IMAGE", conflicts_with = "from_requirements")]
    pub source: Option<String>,
    /// The most that the image's layers may hold together, unpacked [default: 16G]
    #[arg(long, value_name = "SIZE", value_parser = units::bytes, requires = "source")]
    max_size: Option<u64>,
    /// The most files, folders and links that its layers may hold together [default: 1000000]
    #[arg(long, value_name = "COUNT", requires = "source")]
    max_files: Option<u64>,
}

/// Fills [`Build::image_root`], and sets the manifest's `env` and `image`, but for its languages.
pub fn build(args: &Args, build: &Build, manifest: &mut Manifest, progress: &Progress) -> Result<()> {
    let source = args.source.as_deref().context("name an image with --image")?.trim();
    let limits = Limits::new(args.max_size, args.max_files);
    // A cause can quote the image or the registry.
    let image = fetch_and_unpack(source, limits, build, progress)
        .map_err(|error| anyhow!(escape_for_terminal(&format!("{source}: {error:#}"))))?;
    manifest.env = image.env;
    manifest.image = Some(ImageRecord {
        source: source.to_owned(),
        digest: image.digest.to_string(),
        languages: BTreeMap::new(),
    });
    Ok(())
}

fn fetch_and_unpack(source: &str, limits: Limits, build: &Build, progress: &Progress) -> Result<Image> {
    let name = ImageName::parse(source)?;
    let unpacker = Unpacker::start(&build.image_root(), limits, progress)?;
    progress.step(format!("Reading {}", escape_for_terminal(source)));
    let (image, blobs): (Image, Box<dyn BlobSource>) = match name {
        ImageName::Registry(reference) => {
            let registry = Registry::connect(reference, &build.folder, progress)?;
            (registry.image()?, Box::new(registry))
        }
        ImageName::OciFolder(place) => {
            let files = Files::Folder(place.path.clone());
            (files.oci_image(&place)?, Box::new(files))
        }
        ImageName::OciArchive(place) => {
            let files = Files::open_archive(&place.path, &build.folder, &unpacker)?;
            (files.oci_image(&place)?, Box::new(files))
        }
        ImageName::DockerArchive(place) => {
            let files = Files::open_archive(&place.path, &build.folder, &unpacker)?;
            (files.docker_image(&place)?, Box::new(files))
        }
    };
    limits.check_size(image.layers.iter().fold(0, |sum, layer| layer.size.saturating_add(sum)))?;
    for (index, layer) in image.layers.iter().enumerate() {
        let which = format!("layer {} of {}", index + 1, image.layers.len());
        progress.step(format!("Unpacking {which} ({})", HumanBytes(layer.size)));
        let blob = blobs.layer(layer).context(which.clone())?;
        unpacker.apply_layer(blob, &layer.diff_id).context(which)?;
    }
    for folder in unpacker.finish()? {
        progress.warn(format_args!(
            "the image has files in {folder}, which jobs cannot see, because each has a {folder} of its own; \
             keep them in another folder, such as /opt"
        ));
    }
    Ok(image)
}
