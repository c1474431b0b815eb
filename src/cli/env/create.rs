//! `cordon env create`

use super::changes::LockedStore;
use super::store_args::StoreArgs;
use super::{image, requirements, trial};
use crate::cli::output::print;
use crate::cli::progress::Progress;
use crate::environment::{Manifest, check_name};
use crate::job::quoted;
use crate::runtime::is_module_name;
use anyhow::{Result, bail};

#[derive(clap::Args)]
pub struct Args {
    /// What requests will call it
    name: String,
    #[command(flatten)]
    requirements: requirements::Args,
    #[command(flatten)]
    image: image::Args,
    /// A Python module for warm starts to import ahead of the jobs that name it
    #[arg(long, value_name = "MODULE", value_delimiter = ',')]
    preload: Vec<String>,
    /// Give it no warm starts, so that none of its code ever runs outside a job's own confinement
    #[arg(long, conflicts_with = "preload")]
    cold: bool,
    #[command(flatten)]
    store: StoreArgs,
}

pub fn main(args: &Args) -> Result<()> {
    check_name(&args.name)?;
    if let Some(odd) = args.preload.iter().find(|module| !is_module_name(module) || !module.is_ascii()) {
        bail!("--preload: {} is not a module's name, such as scipy.stats", quoted(odd));
    }
    let config = args.store.load()?;
    let store = LockedStore::open(&config)?;
    let pending = store.begin(&args.name)?;
    let mut manifest = Manifest::default();
    // Its thread must have ended before the trial forks.
    let progress = Progress::new();
    if args.image.source.is_some() {
        image::build(&args.image, &pending.build, &mut manifest, &progress)?;
    } else {
        requirements::build(&args.requirements, &config, &pending.build, &mut manifest, &progress)?;
    }
    drop(progress);
    manifest.name.clone_from(&args.name);
    manifest.created = format!("{:.0}", jiff::Timestamp::now());
    manifest.cold |= args.cold;
    for module in &args.preload {
        if !manifest.preload.contains(module) {
            manifest.preload.push(module.clone());
        }
    }
    eprintln!("Trying it in a cell");
    let languages = trial::try_out(&config, &pending.build, &mut manifest)?;
    store.commit(pending, &manifest)?;
    print(format_args!("{} is ready: {}", args.name, languages.join(", ")))
}
