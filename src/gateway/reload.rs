//! A reload, in two steps: [`load`] checks everything and may fail, then [`commit`] swaps it in and cannot.

use super::admin_key;
use crate::audit::{Event, sha256};
use crate::budget::Prices;
use crate::config::{Config, Role, Tenant};
use crate::guard::Guard;
use crate::runner::Runner;
use crate::services::languages::Languages;
use crate::services::{Keys, Services, Snapshot};
use crate::supervisor::protocol::{GatewaySettings, Settings};
use crate::tools::Catalog;
use anyhow::{Context, Result};
use std::path::Path;
use std::sync::Arc;

/// The pools of later tenants fill with their first job.
const TENANTS_KEPT_WARM: usize = 2;

/// `None` means that the supervisor refused the files, and has logged why.
pub async fn reload(services: &Services, settings: Option<Settings>, state_dir: &Path) {
    let Some(settings) = settings else {
        services.audit.record(&Event::Reload { ok: false, config_sha256: None });
        return;
    };
    // The supervisor runs cells by these settings already, and `load` tries each language in a cell.
    services.runner.replace_settings(settings);
    match load_for_reload(services, &services.runner.settings(), state_dir).await {
        Ok(snapshot) => commit(services, snapshot, state_dir),
        Err(error) => {
            tracing::error!("configuration not reloaded: {error:#}");
            services.audit.record(&Event::Reload { ok: false, config_sha256: None });
        }
    }
}

/// Builds a snapshot without changing the one in force. Fails unless some runtime works in a real cell.
pub async fn load(runner: &Runner, settings: &Settings, state_dir: &Path) -> Result<Snapshot> {
    let own = gateway_settings(settings)?;
    let config = Arc::new(Config::parse(settings.config.clone())?);
    for warning in config.warnings() {
        tracing::warn!("{warning}");
    }
    let tools = Catalog::load(&config, &own.attached)?;
    for warning in config.unused_rate_categories(tools.categories()) {
        tracing::warn!("{warning}");
    }
    let prices = Prices::load(own.attached.prices.as_ref())?;
    tools.check_scripts(&settings.policies, &settings.runtimes)?;
    let languages = Languages::probe(runner, &settings.runtimes).await?;
    let guard = Guard::load(&own.attached.guard_rules)?;
    let tls = match &own.tls {
        Some(pem) => Some(Arc::new(pem.server_config()?).into()),
        None => None,
    };
    let needs_admin_key = config.tenants.is_empty() && own.stdio.is_none();
    let admin_key = if needs_admin_key { Some(admin_key::load(own, state_dir)?) } else { None };
    let keys = Keys::new(&config, admin_key);
    Ok(Snapshot { config, keys, guard, tls, languages, tools, prices })
}

async fn load_for_reload(services: &Services, settings: &Settings, state_dir: &Path) -> Result<Snapshot> {
    let snapshot = load(&services.runner, settings, state_dir).await?;
    // This must be the last step that can fail: once the store has checked its new credentials, it uses them.
    services.node.store.reload(&snapshot.config.store, &gateway_settings(settings)?.attached.store)?;
    Ok(snapshot)
}

fn commit(services: &Services, snapshot: Snapshot, state_dir: &Path) {
    let config_sha256 = sha256(&snapshot.config.document.text);
    apply_side_effects(&services.runner, &snapshot, state_dir);
    services.audit.configure(snapshot.config.audit);
    services.snapshot.replace(snapshot);
    services.audit.record(&Event::Reload { ok: true, config_sha256: Some(config_sha256) });
    tracing::info!("configuration reloaded");
}

/// What a snapshot changes outside the gateway when it takes effect, at the start or at a reload.
pub fn apply_side_effects(runner: &Runner, snapshot: &Snapshot, state_dir: &Path) {
    let has_listeners = runner.settings().gateway.as_ref().is_some_and(|own| own.stdio.is_none());
    if has_listeners && !snapshot.config.tenants.is_empty() {
        admin_key::retire(state_dir);
    }
    keep_pools_warm(runner, snapshot);
}

fn keep_pools_warm(runner: &Runner, snapshot: &Snapshot) {
    let config = &snapshot.config;
    let sole = [Tenant::sole()];
    let tenants = if config.tenants.is_empty() { &sole[..] } else { &config.tenants };
    for tenant in tenants.iter().filter(|tenant| tenant.role != Role::Guest).take(TENANTS_KEPT_WARM) {
        let limits = config.job_defaults().clamped(&tenant.ceilings(config.ceilings()));
        for language in snapshot.languages.interpreted() {
            if let Err(problem) = runner.keep_warm(language, tenant.name(), limits) {
                tracing::warn!(
                    "cannot keep a {language} cell ready, so its first job starts cold: {problem}"
                );
            }
        }
    }
}

pub fn gateway_settings(settings: &Settings) -> Result<&GatewaySettings> {
    settings.gateway.as_ref().context("the settings are not a gateway's")
}
