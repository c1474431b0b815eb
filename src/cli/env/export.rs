//! `cordon env export`

use super::StoreArgs;
use crate::cli::output::print;
use crate::environment::Store;
use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    /// As `cordon env list` prints it
    name: String,
    #[command(flatten)]
    store: StoreArgs,
}

pub fn main(args: &Args) -> Result<()> {
    let store = Store::new(&args.store.load()?.packages_dir()?);
    let record = store.named(&args.name)?.manifest()?.to_toml()?;
    print(format_args!("{}", record.trim_end()))
}
