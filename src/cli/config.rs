//! `cordon config`

use crate::config::Config;
use crate::policy::PolicySet;
use crate::runtime::Runtimes;
use crate::supervisor::Catalog;
use crate::supervisor::daemon::{KEY_VARIABLE, check_user, short_key_warning};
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

/// Refuses what the gateway would, and gives the tools that it would have.
pub fn check_attached(config: &Config) -> Result<crate::tools::Catalog> {
    let policies = PolicySet::load(config.sandbox.policy_dir.as_deref())?;
    let attached = config.read_attached()?;
    crate::guard::Guard::load(&attached.guard_rules)?;
    crate::budget::Prices::load(attached.prices.as_ref())?;
    let tools = crate::tools::Catalog::load(config, &attached)?;
    tools
        .check_scripts(&policies.names().collect::<Vec<_>>(), &Runtimes::load(&config.runtime_sources())?)?;
    Ok(tools)
}

/// What a daemon would start with, though the operator cannot have meant it.
fn warnings(config: &Config, tools: &crate::tools::Catalog) -> Vec<String> {
    let mut warnings = Vec::new();
    for located in config.warnings().into_iter().chain(config.unused_rate_categories(tools.categories())) {
        warnings.push(located.to_string());
    }
    if config.is_blank() {
        warnings.push(format!("{} is empty, and a running daemon would not reload it", config.document.name));
    }
    if config.tenants.is_empty()
        && let Ok(key) = std::env::var(KEY_VARIABLE)
    {
        warnings.extend(short_key_warning(&key, KEY_VARIABLE));
    }
    warnings
}

pub fn main(Command::Check { file }: Command) -> Result<u8> {
    let Catalog { config, .. } = Catalog::load(load(Some(&file))?)?;
    config.read_tls()?;
    let tools = check_attached(&config)?;
    let user_warning = check_user(&config.server)?;
    for warning in warnings(&config, &tools).into_iter().chain(user_warning) {
        eprintln!("warning: {warning}");
    }
    let tenants: Vec<_> = config.tenants.iter().map(|tenant| tenant.name()).collect();
    let tenants = if tenants.is_empty() {
        "no tenants, so one admin key".to_owned()
    } else {
        format!("tenants: {}", tenants.join(", "))
    };
    super::print(format_args!("{} is valid; {tenants}", file.display()))?;
    Ok(0)
}
