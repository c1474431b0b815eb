//! `cordon config`

use crate::config::{Config, KEY_VARIABLE, short_key_warning};
use crate::document::escape_for_terminal;
use crate::loader::{check_user, compile};
use crate::settings::Settings;
use anyhow::Result;
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a configuration file, and the policies, runtimes and tools that it names
    Check {
        /// The file. Without one, only the settings in environment variables are checked
        file: Option<PathBuf>,
    },
}

/// Loads a file with the checks that `Config` cannot make itself.
pub fn load(path: Option<&Path>) -> Result<Config> {
    let config = Config::load(path)?;
    crate::store::check(&config)?;
    Ok(config)
}

/// Refuses what the gateway would, and gives the tools that it would have.
fn check_attached(config: &Config, settings: &Settings) -> Result<crate::tools::ToolCatalog> {
    if let Some(pem) = config.read_tls()? {
        pem.server_config()?;
    }
    let loaded_files = config.read_named_files()?;
    crate::guard::Guard::load(&loaded_files.guard_rules)?;
    crate::budget::Prices::load(loaded_files.prices.as_ref())?;
    let tools = crate::tools::ToolCatalog::load(config, &loaded_files)?;
    tools.check_scripts(&settings.policies, &settings.runtimes)?;
    Ok(tools)
}

/// What a daemon would start with, though the operator cannot have meant it.
fn warnings(config: &Config, tools: &crate::tools::ToolCatalog) -> Vec<String> {
    let mut warnings = Vec::new();
    for located in config.warnings().into_iter().chain(config.unused_rate_categories(tools.categories())) {
        warnings.push(located.to_string());
    }
    if config.is_blank() && !config.document.name.is_empty() {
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
    let config = load(file.as_deref())?;
    let settings = compile(&config)?.settings;
    let tools = check_attached(&config, &settings)?;
    let user_warning = check_user(&config.server)?;
    for warning in warnings(&config, &tools)
        .into_iter()
        .chain(settings.environment_warnings(&config))
        .chain(user_warning)
    {
        eprintln!("warning: {warning}");
    }
    let tenants: Vec<_> = config.tenants.iter().map(|tenant| tenant.name()).collect();
    let tenants = if tenants.is_empty() {
        "no tenants, so one admin key".to_owned()
    } else {
        format!("tenants: {}", tenants.join(", "))
    };
    let checked = file.map_or("the configuration".to_owned(), |file| file.display().to_string());
    super::print(format_args!("{checked} is valid; {tenants}"))?;
    for name in config.document.variable_names() {
        super::print(format_args!("with the setting in {}", escape_for_terminal(name)))?;
    }
    Ok(0)
}
