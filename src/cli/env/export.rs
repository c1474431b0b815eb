//! `cordon env export`

use crate::cli::output::print;
use crate::config::Config;
use crate::environment::Store;
use anyhow::Result;

pub fn main(config: &Config, name: &str) -> Result<()> {
    let record = Store::new(&config.packages_dir()?).named(name)?.manifest()?.to_toml()?;
    print(record.trim_end())
}
