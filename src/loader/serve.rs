//! The loader as a process: one request from the supervisor, and one reply.

use super::catalog::{Compiled, compile};
use super::listeners::Listeners;
use super::state_folder::{StateFolder, check_apart, check_user, gateway_user};
use super::{audit_key, caches, packages};
use crate::config::{Config, KEY_VARIABLE};
use crate::document::Document;
use crate::host::PreparedHost;
use crate::memory_file::pack;
use crate::settings::{GatewaySettings, Settings};
use anyhow::{Context, Result, bail};
use nix::sys::signal::Signal;
use privileged::host::HostSetup;
use privileged::supervisor::loading::{Configuration, ReloadReply, ReloadRequest};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::path::PathBuf;
use wire::channel::{Channel, unpack};
use wire::protocol::ReloadKind;
use wire::{Fd, shortened};

/// Gives the configuration with the command line's flags applied. With a document, that stands for the file.
pub type ReadConfig<'a> = &'a dyn Fn(Option<Document>) -> Result<Config>;

/// What the first loader is asked.
#[derive(Serialize, Deserialize)]
pub struct StartRequest {
    /// The listening sockets from systemd, or standard input for an MCP client.
    pub inherited: Vec<Fd>,
}

/// Its answer: all that is opened once, and the first configuration.
#[derive(Serialize, Deserialize)]
pub struct Started {
    pub host: HostSetup,
    pub configuration: Configuration,
    /// The state folder, locked against other daemons.
    pub state_lock: Fd,
    pub sockets: Vec<Fd>,
    /// To remove when the daemon stops.
    pub socket_file: Option<PathBuf>,
}

/// Answers the supervisor, whose channel is stdin.
pub fn main(read_config: ReadConfig, is_reload: bool) -> Result<()> {
    const NO_SUPERVISOR: &str = "only a supervisor can start a loader";
    nix::sys::prctl::set_name(c"cordon-loader")?;
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    privileged::sys::process::reset_signals()?;
    crate::log::keep_for_gateway();
    let supervisor = Channel::from_stdin()?;
    let cause = |error: anyhow::Error| shortened(&format!("{error:#}"));
    if is_reload {
        let reply: ReloadReply =
            reload(read_config, supervisor.receive().context(NO_SUPERVISOR)?).map_err(cause);
        Ok(supervisor.send(&reply)?)
    } else {
        Ok(supervisor
            .send(&start(read_config, supervisor.receive().context(NO_SUPERVISOR)?).map_err(cause))?)
    }
}

fn start(read_config: ReadConfig, StartRequest { inherited }: StartRequest) -> Result<Started> {
    let config = read_config(None)?;
    crate::host::require_capabilities()?;
    let mut gateway = GatewaySettings {
        state_dir: config.server.state_dir()?,
        user: gateway_user(&config.server)?,
        api_key: std::env::var_os(KEY_VARIABLE).map(|key| key.to_string_lossy().into_owned()),
        tls: config.read_tls()?,
        loaded_files: config.read_named_files()?,
        stdio: config.stdio.clone(),
        activated: false,
        addresses: Vec::new(),
        files_sha256: String::new(),
        warnings: check_user(&config.server)?.into_iter().collect(),
        packages: Default::default(),
    };
    gateway.warnings.extend(crate::host::container::no_right_to_inspect().map(|found| found.explained()));
    let state = StateFolder::open(&config, gateway.user)?;
    gateway.state_dir = state.path;
    check_apart(&config, gateway.user)?;
    audit_key::check(&config, &gateway.state_dir)?;
    let package_folder;
    (gateway.packages, package_folder) = packages::watch(&config);
    let compiled = compile(&config)?;
    let host = PreparedHost::new(nix::unistd::getppid())?;
    host.require_all_but(&config.sandbox.allow_missing)?;

    let listeners = Listeners::open(&config, inherited, gateway.user)?;
    gateway.activated = listeners.activated;
    gateway.addresses = listeners.addresses();
    let configuration = finish(&config, compiled, &host.setup, gateway, package_folder)?;
    let setup = host.setup.clone();
    host.handed_over();
    let (sockets, socket_file) = listeners.hand_over();
    Ok(Started { host: setup, configuration, state_lock: Fd::new(state.lock), sockets, socket_file })
}

fn reload(read_config: ReadConfig, request: ReloadRequest) -> Result<Option<Configuration>> {
    let ReloadRequest { kind, host, in_force } = request;
    let old: Settings = unpack(&in_force.settings.context("the supervisor has no settings")?)?;
    let mut gateway = old.gateway.clone().context("the settings are not a gateway's")?;
    gateway.warnings.clear();
    let mut config = read_config(Some(old.config.clone()))?;
    if kind == ReloadKind::Files {
        let new = read_config(None)?;
        new.check_can_replace(&config)?;
        check_needs_no_restart(&config, &new)?;
        check_apart(&new, gateway.user)?;
        gateway.tls = new.read_tls()?;
        gateway.loaded_files = new.read_named_files()?;
        config = new;
    }
    let (watch, package_folder) = packages::watch(&config);
    if kind == ReloadKind::Packages && watch == gateway.packages {
        return Ok(None);
    }
    gateway.packages = watch;
    let mut compiled = compile(&config)?;
    compiled.inherit_from(&old, unpack(&in_force.catalog)?);
    finish(&config, compiled, &host, gateway, package_folder).map(Some)
}

fn check_needs_no_restart(old: &Config, new: &Config) -> Result<()> {
    let keyless =
        |config: &Config| config.listeners.iter().map(|listener| listener.listen.clone()).collect::<Vec<_>>();
    let (before, after) = (&old.server, &new.server);
    let unchanged = [
        ("server.listen", before.listen == after.listen),
        ("server.socket", before.socket == after.socket),
        ("server.socket_mode", before.socket_mode == after.socket_mode),
        ("server.socket_owner", before.socket_owner == after.socket_owner),
        ("[[listener]]", keyless(old) == keyless(new)),
        ("server.state_dir", before.state_dir == after.state_dir),
        ("server.user", before.user == after.user),
        ("[store]", old.store.is_same(&new.store)),
    ];
    if let Some((key, _)) = unchanged.into_iter().find(|(_, is_same)| !is_same) {
        bail!("{key} has changed, and a change of listener, state folder, user or store needs a restart");
    }
    let (before, after) = (&old.audit, &new.audit);
    if (before.copy, &before.syslog_socket, &before.key_dir)
        != (after.copy, &after.syslog_socket, &after.key_dir)
    {
        bail!("audit.copy, audit.syslog_socket or audit.key_dir has changed, which needs a restart");
    }
    Ok(())
}

fn finish(
    config: &Config,
    mut compiled: Compiled,
    host: &HostSetup,
    mut gateway: GatewaySettings,
    package_folder: Option<Fd>,
) -> Result<Configuration> {
    let disk_settings = Some(pack(&compiled.disk_settings(config, gateway.state_dir.clone()))?);
    if config.compile.shared_caches {
        match caches::open_folder(config, &gateway.state_dir, gateway.user) {
            Ok(folder) => compiled.caches = Some(folder),
            Err(error) => gateway.warnings.push(format!("jobs compile without shared caches: {error:#}")),
        }
    }
    let (configuration, settings) = compiled.build(host)?;
    gateway.warnings.extend(config.tenant_warnings());
    gateway.warnings.extend(crate::log::take_kept());
    gateway.files_sha256 = files_sha256(config, &gateway)?;
    let settings = Some(pack(&Settings { gateway: Some(gateway), ..settings })?);
    Ok(Configuration { settings, disk_settings, package_folder, ..configuration })
}

/// Covers the configuration, the operator's tenants, policies, runtimes, tools, scripts, rules, prices,
/// certificates and credentials, and which package set and environments are in force.
fn files_sha256(config: &Config, gateway: &GatewaySettings) -> Result<String> {
    let mut folders = Vec::new();
    for folder in [&config.sandbox.policy_dir, &config.sandbox.runtime_dir] {
        folders.push(folder.as_deref().map(Document::read_folder).transpose()?);
    }
    let installed = (&gateway.packages.set, &gateway.packages.revision);
    let files = (&config.document, folders, &gateway.loaded_files, &gateway.tls, installed);
    Ok(hex::encode(Sha256::digest(serde_json::to_vec(&files)?)))
}
