//! A reload, in two steps: [`load`] checks everything and may fail, then [`commit`] swaps it in and cannot.

use super::admin_key;
use super::environment_report::EnvironmentReporter;
use crate::audit::{Event, sha256};
use crate::budget::Prices;
use crate::config::{Config, Role, Tenant};
use crate::guard::Guard;
use crate::reload_report::{ReloadOutcome, ReloadReport};
use crate::runner::{Reload, Runner};
use crate::services::languages::Languages;
use crate::services::{Keys, Services, Snapshot};
use crate::settings::{GatewaySettings, Settings};
use crate::tools::ToolCatalog;
use anyhow::{Context, Result, anyhow, bail};
use std::path::Path;
use std::sync::Arc;
use wire::protocol::ReloadKind;

/// The pools of later tenants fill with their first job.
const TENANTS_KEPT_WARM: usize = 2;

/// Applies the whole reload or none of it, and tells everyone who waits. Fails only if the supervisor is gone.
/// It can be dropped half-way: nothing changes before its last `await`.
pub async fn reload(
    services: &Services,
    request: Reload,
    state_dir: &Path,
    reporter: &EnvironmentReporter,
) -> Result<()> {
    let Reload { kind, began, needs_answer, candidate } = request;
    if kind == ReloadKind::Packages {
        tracing::info!("the package set has changed, or an environment");
    }
    let loaded = match candidate {
        Ok(settings) => try_out(services, *settings, state_dir).await,
        Err(cause) => Err(anyhow!(cause)),
    };
    let error = loaded.as_ref().err().map(|error| format!("{error:#}"));
    if needs_answer {
        services.runner.answer_reload(error.as_deref().map_or(Ok(()), Err))?;
    }
    services.monitor.note_reload(error.clone());
    match loaded {
        Ok((runner, snapshot)) => commit(services, &runner, snapshot, state_dir),
        Err(cause) => {
            services.audit.record(&Event::Reload {
                ok: false,
                config_sha256: None,
                files_sha256: None,
                cause: error.as_deref().map(wire::shortened).as_deref(),
            });
            tracing::error!("configuration not reloaded: {cause:#}");
        }
    }
    reporter.note_reload(&services.runner, began, error.as_deref());
    if kind == ReloadKind::Files {
        write_report(state_dir, Some(ReloadOutcome { began, error: error.as_deref().map(wire::shortened) }));
    }
    Ok(())
}

/// A full disk must not stop the daemon, or keep a reload from taking effect.
pub fn write_report(state_dir: &Path, last: Option<ReloadOutcome>) {
    if let Err(error) = ReloadReport::write(state_dir, last) {
        tracing::warn!(
            "`cordon reload` will get no answer, since the state folder cannot be written: {error}"
        );
    }
}

/// Builds a snapshot without changing the one in force. Fails unless some runtime works in a real cell.
pub async fn load(runner: &Runner, settings: &Settings, state_dir: &Path) -> Result<Snapshot> {
    let own = gateway_settings(settings)?;
    let mut config = Config::parse(settings.config.clone())?;
    if let Some(client) = &own.stdio {
        config.serve_stdio(client.clone())?;
    }
    let config = Arc::new(config);
    for warning in own.warnings.iter().chain(&settings.environment_warnings(&config)) {
        tracing::warn!("{warning}");
    }
    for warning in config.warnings() {
        tracing::warn!("{warning}");
    }
    let tools = ToolCatalog::load(&config, &own.loaded_files)?;
    for warning in config.unused_rate_categories(tools.categories()) {
        tracing::warn!("{warning}");
    }
    let prices = Prices::load(own.loaded_files.prices.as_ref())?;
    tools.check_scripts(&settings.policies, &settings.runtimes)?;
    let languages = Languages::probe(runner, &settings.runtimes).await?;
    let guard = Guard::load(&own.loaded_files.guard_rules)?;
    let tls = match &own.tls {
        Some(pem) => Some(Arc::new(pem.server_config()?).into()),
        None => None,
    };
    let needs_admin_key = config.has_default_admin() && own.stdio.is_none();
    let admin_key = if needs_admin_key { Some(admin_key::load(own, state_dir)?) } else { None };
    let keys = Keys::new(&config, admin_key);
    Ok(Snapshot {
        config,
        keys,
        guard,
        tls,
        certificate_expiry: own.tls.as_ref().and_then(|pem| pem.expiry()),
        collector_headers: own.loaded_files.collector_headers.clone(),
        languages,
        tools,
        prices,
        files_sha256: own.files_sha256.clone(),
    })
}

/// Gives the runner and the snapshot for the new settings. Jobs meanwhile go on under the old.
async fn try_out(services: &Services, settings: Settings, state_dir: &Path) -> Result<(Runner, Snapshot)> {
    let candidate = services.runner.candidate(settings);
    let settings = candidate.settings();
    let snapshot = load(&candidate, &settings, state_dir).await?;
    check_changed_interpreters(&services.runner, &candidate).await?;
    // This must be the last step that can fail: once the store has checked its new credentials, it uses them.
    services.node.store.reload(&snapshot.config.store, &gateway_settings(&settings)?.loaded_files.store)?;
    Ok((candidate, snapshot))
}

/// Fails if an interpreter whose settings have changed can run its example now, and could not afterwards.
async fn check_changed_interpreters(current: &Runner, candidate: &Runner) -> Result<()> {
    let (before, after) = (current.settings(), candidate.settings());
    for new in after.runtimes.found.iter().filter(|runtime| runtime.definition.compile.is_none()) {
        if let Ok(old) = before.runtimes.get(&new.name)
            && serde_json::to_value(old)? != serde_json::to_value(new)?
            && let Err(problem) = candidate.try_out(new).await
            && current.try_out(old).await.is_ok()
        {
            bail!("with its new settings, {} would not work: {problem}", new.name);
        }
    }
    Ok(())
}

fn commit(services: &Services, candidate: &Runner, snapshot: Snapshot, state_dir: &Path) {
    services.runner.adopt(candidate);
    let config_sha256 = Some(sha256(&snapshot.config.document.text));
    let files_sha256 = snapshot.files_sha256.clone();
    apply_side_effects(&services.runner, &snapshot, state_dir);
    services.audit.configure(snapshot.config.audit.clone());
    services.snapshot.replace(snapshot);
    follow_tenants(services);
    services.audit.record(&Event::Reload {
        ok: true,
        config_sha256,
        files_sha256: Some(&files_sha256),
        cause: None,
    });
    tracing::info!("configuration reloaded");
}

/// Ends the work of the tenants that a reload has suspended or removed, and takes back the sessions of those that
/// it has restored.
fn follow_tenants(services: &Services) {
    services.jobs.active.end_those_shut_out();
    services.sessions.wake_keepers();
    tokio::spawn(services.sessions.clone().register_recovered());
}

/// What a snapshot changes outside the gateway when it takes effect, at the start or at a reload.
pub fn apply_side_effects(runner: &Runner, snapshot: &Snapshot, state_dir: &Path) {
    let has_listeners = runner.settings().gateway.as_ref().is_some_and(|own| own.stdio.is_none());
    if has_listeners && !snapshot.config.has_default_admin() {
        admin_key::retire(state_dir);
    }
    keep_pools_warm(runner, snapshot);
}

fn keep_pools_warm(runner: &Runner, snapshot: &Snapshot) {
    let (config, settings) = (&snapshot.config, runner.settings());
    let default_admin = [Tenant::default_admin()];
    let tenants = if config.has_default_admin() { &default_admin[..] } else { &config.tenants };
    let running_code = tenants.iter().filter(|tenant| tenant.role != Role::Guest && !tenant.suspended);
    for tenant in running_code.take(TENANTS_KEPT_WARM) {
        let limits = config.job_defaults().clamped(&tenant.ceilings(config.ceilings()));
        let default = tenant.default_environment().and_then(|name| settings.environment_named(&name));
        let runtimes = default.and_then(|environment| environment.runtimes.as_ref().ok());
        for language in snapshot.languages.primary() {
            if let Ok(runtime) = runtimes.unwrap_or(&settings.runtimes).get(language) {
                runner.keep_warm(runtime, tenant.name(), limits);
            }
        }
    }
}

pub fn gateway_settings(settings: &Settings) -> Result<&GatewaySettings> {
    settings.gateway.as_ref().context("the settings are not a gateway's")
}
