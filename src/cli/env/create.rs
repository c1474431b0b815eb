//! `cordon env create`

use super::{StoreArgs, image, requirements};
use crate::cli::progress::Progress;
use crate::environment::{Build, Manifest, Store, check_name};
use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    /// What requests will call it
    name: String,
    #[command(flatten)]
    requirements: requirements::Args,
    #[command(flatten)]
    image: image::Args,
    #[command(flatten)]
    store: StoreArgs,
}

pub fn main(args: &Args) -> Result<()> {
    check_name(&args.name)?;
    let config = args.store.load()?;
    let store = Store::new(&config.packages_dir()?);
    let progress = Progress::new();
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    let build = Build { folder: store.builds_folder().join(crate::job::random_hex(8)) };
    std::fs::create_dir_all(&build.folder)?;
    let mut manifest = Manifest::default();
    manifest.name.clone_from(&args.name);
    if args.image.source.is_some() {
        image::build(&args.image, &build, &mut manifest, &progress)?;
    } else {
        requirements::build(&args.requirements, &config, &build, &mut manifest, &progress)?;
    }
    std::fs::write(build.manifest_path(), manifest.to_toml()?)?;
    std::fs::create_dir_all(store.names_folder())?;
    let _ = std::fs::remove_file(store.names_folder().join(&args.name));
    Ok(std::os::unix::fs::symlink(&build.folder, store.names_folder().join(&args.name))?)
}
