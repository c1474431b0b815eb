//! `cordon config`

use crate::config::Config;
use crate::policy::PolicySet;
use crate::runtime::Runtimes;
use crate::supervisor::Catalog;
use anyhow::Result;
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a configuration file, and the policies, runtimes and tools that it names
    Check { file: PathBuf },
}

/// Loads a file with the checks that `Config` cannot make itself.
pub fn load(path: Option<&Path>) -> Result<Config> {
    let config = Config::load(path)?;
    crate::store::check(&config)?;
    Ok(config)
}

/// Refuses what the gateway would.
pub fn check_attached(config: &Config) -> Result<()> {
    let policies = PolicySet::load(config.sandbox.policy_dir.as_deref())?;
    let attached = config.read_attached()?;
    crate::guard::Guard::load(&attached.guard_rules)?;
    crate::budget::Prices::load(attached.prices.as_ref())?;
    let tools = crate::tools::Catalog::load(config, &attached)?;
    tools.check_scripts(&policies.names().collect::<Vec<_>>(), &Runtimes::load(&config.runtime_sources())?)
}

pub fn main(Command::Check { file }: Command) -> Result<u8> {
    let Catalog { config, .. } = Catalog::load(load(Some(&file))?)?;
    config.read_tls()?;
    check_attached(&config)?;
    config.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
    let tenants: Vec<_> = config.tenants.iter().map(|tenant| tenant.name()).collect();
    let tenants = if tenants.is_empty() {
        "no tenants, so one admin key".to_owned()
    } else {
        format!("tenants: {}", tenants.join(", "))
    };
    super::print(format_args!("{} is valid; {tenants}", file.display()))?;
    Ok(0)
}
