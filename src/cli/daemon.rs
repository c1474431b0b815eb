//! What `cordon serve` and `cordon mcp` share: starting the supervisor, and telling its loader their flags.

use super::sandbox::SandboxArgs;
use crate::config::{Config, KEY_VARIABLE, StdioClient, Tenant, Toolset};
use crate::document::Document;
use crate::loader::{StartRequest, Started};
use anyhow::{Context, Result, bail, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use privileged::supervisor::loading::LOAD_TIMEOUT;
use privileged::supervisor::{DaemonOptions, start_helper};
use privileged::sys::for_main_crate::sockets::activated_sockets;
use privileged::sys::process::close_all_on_exec;
use serde::{Deserialize, Serialize};
use std::os::fd::AsFd;
use std::path::PathBuf;
use wire::Fd;

/// The flags that change the configuration. The loader gets them as its argument, in JSON.
#[derive(Serialize, Deserialize)]
pub struct DaemonFlags {
    pub sandbox: SandboxArgs,
    pub state_dir: Option<PathBuf>,
    pub serves: Serves,
}

#[derive(Serialize, Deserialize)]
pub enum Serves {
    Listeners {
        listen: Option<String>,
        socket: Option<PathBuf>,
    },
    /// MCP on stdin and stdout.
    Stdio {
        tenant: Option<String>,
        toolset: Toolset,
        project: Option<PathBuf>,
        keeps_files: bool,
    },
}

/// This process becomes the supervisor.
pub fn serve(flags: &DaemonFlags) -> Result<u8> {
    let loader = vec!["loader".to_owned(), serde_json::to_string(flags).context("a path is not UTF-8")?];
    let is_stdio = matches!(flags.serves, Serves::Stdio { .. });
    let Started { host, configuration, state_lock: _state_lock, sockets, socket_file } =
        first_load(&loader, is_stdio)?;
    let options = DaemonOptions {
        loader: [loader, vec!["--reload".to_owned()]].concat(),
        gateway: vec!["gateway".to_owned()],
        secret_variable: KEY_VARIABLE,
        sockets,
        is_stdio,
        log: crate::log::settings(),
    };
    let outcome = privileged::supervisor::serve(host, configuration, options);
    if let Some(path) = socket_file {
        // It may have been removed already.
        let _ = std::fs::remove_file(path);
    }
    outcome.map(|()| 0)
}

/// No job exists yet, so this may wait. Call it before opening anything, which could pass for systemd's socket.
fn first_load(arguments: &[String], is_stdio: bool) -> Result<Started> {
    let inherited = if is_stdio {
        vec![std::io::stdin().as_fd().try_clone_to_owned()?]
    } else {
        activated_sockets().context("cannot take the sockets that systemd passed")?
    };
    close_all_on_exec()?;
    let request = StartRequest { inherited: inherited.into_iter().map(Fd::new).collect() };
    let (loader, channel) = start_helper(arguments, &request).context("cannot start the loader")?;
    let timeout = PollTimeout::try_from(LOAD_TIMEOUT).unwrap_or(PollTimeout::MAX);
    let has_answered = poll(&mut [PollFd::new(channel.as_fd(), PollFlags::POLLIN)], timeout)? > 0;
    ensure!(has_answered, "loading the configuration took more than {} s", LOAD_TIMEOUT.as_secs());
    let reply: Result<Started, String> = channel.receive().context("the loader died")?;
    loader.kill();
    nix::sys::wait::waitpid(loader.pid, None)?;
    reply.map_err(anyhow::Error::msg)
}

/// `cordon loader`
pub fn load(flags: &str, is_reload: bool) -> Result<u8> {
    let flags: DaemonFlags = serde_json::from_str(flags).context("only a supervisor can start a loader")?;
    crate::loader::main(&|document| flags.read_config(document), is_reload)?;
    Ok(0)
}

impl DaemonFlags {
    fn read_config(&self, document: Option<Document>) -> Result<Config> {
        let mut config = self.sandbox.load_from(document)?;
        match &self.serves {
            Serves::Listeners { listen, socket } => {
                config.server.listen = listen.clone().or(config.server.listen);
                config.server.socket = socket.clone().or(config.server.socket);
            }
            Serves::Stdio { tenant, toolset, project, keeps_files } => {
                config.serve_stdio(StdioClient {
                    tenant: choose_tenant(&config, tenant.as_deref())?,
                    toolset: *toolset,
                    project: project.clone(),
                    keeps_files: *keeps_files,
                })?;
                // The packages are found from the usual state folder, so this comes before that is replaced.
                config.sandbox.packages_dir = config.packages_dir().ok();
            }
        }
        config.server.state_dir = self.state_dir.clone().or(config.server.state_dir);
        Ok(config)
    }
}

fn choose_tenant(config: &Config, named: Option<&str>) -> Result<String> {
    let tenant = match (named, &config.tenants[..]) {
        (Some(name), _) => name.to_owned(),
        (None, []) if !config.has_default_admin() => bail!("tenant_dir has no tenants; add a NAME.toml"),
        (None, []) => Tenant::default_admin().name().to_owned(),
        (None, [only]) => only.name().to_owned(),
        (None, _) => bail!("the configuration has several tenants; choose one with --tenant"),
    };
    ensure!(config.has_tenant(&tenant), "--tenant: the configuration has none named {tenant:?}");
    Ok(tenant)
}
