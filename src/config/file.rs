//! The top-level tables of the configuration file.

use super::layer::Waiver;
use super::rate::{self, RateRule};
use super::tenant::Tenant;
use super::tls::{self, Pem};
use super::upstream::Upstream;
use super::volume::Volume;
use super::workspace::{PROJECT_VOLUME, StdioClient, Workspace};
use super::{compile, guard, roles, store, tuning, units};
use crate::document::Document;
use crate::job::{LimitChoices, Limits};
use crate::policy::{Policy, filter::FilterMode};
use crate::runtime::RuntimeChoice;
use anyhow::{Result, bail};
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::PathBuf;
use toml::Spanned;

pub const DEFAULT_LISTEN: &str = "127.0.0.1:8700";

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[schemars(with = "Option<u32>")]
    pub(super) version: Option<toml::Spanned<u32>>,
    pub server: Server,
    pub(super) tls: Option<tls::Tls>,
    pub sandbox: Sandbox,
    pub runtime: BTreeMap<String, RuntimeChoice>,
    /// The limits of a job whose request does not set them.
    pub job_defaults: LimitChoices,
    /// The highest limits that a request may set.
    #[schemars(with = "Option<LimitChoices>")]
    pub ceilings: Option<Spanned<LimitChoices>>,
    pub store: store::Store,
    #[serde(rename = "tenant")]
    pub tenants: Vec<Tenant>,
    /// Default rate limits for every tenant, and the global ones.
    #[schemars(with = "Vec<RateRule>")]
    pub(super) rate: Vec<Spanned<RateRule>>,
    #[serde(rename = "listener")]
    pub listeners: Vec<Listener>,
    #[serde(rename = "volume")]
    pub volumes: Vec<Volume>,
    pub dify: tuning::Dify,
    pub roles: roles::Roles,
    pub guard: guard::Guard,
    pub grants: tuning::Grants,
    pub upstream: BTreeMap<String, Upstream>,
    pub queue: tuning::Queue,
    pub budget: tuning::Budget,
    pub abuse: tuning::Abuse,
    pub pool: tuning::Pool,
    pub compile: compile::Compile,
    pub sessions: tuning::Sessions,
    pub workspace: Workspace,
    pub jobs: tuning::Jobs,
    pub egress: tuning::Egress,
    pub idempotency: tuning::Idempotency,
    pub retry: tuning::Retry,
    pub breaker: tuning::Breaker,
    pub audit: tuning::Audit,
    /// Set by commands that run one job, to its language or file extension, so that no other runtime is
    /// loaded.
    #[serde(skip)]
    pub only_language: Option<String>,
    /// For the same: the one policy, beside the default, that needs compiling.
    #[serde(skip)]
    pub only_policy: Option<String>,
    /// A package set that is being tried, in place of the one in force.
    #[serde(skip)]
    pub trial_set: Option<PathBuf>,
    /// For commands with no daemon: the one environment to load, which need not have been given its name yet.
    #[serde(skip)]
    pub only_build: Option<crate::environment::Build>,
    /// The client to serve MCP to on stdin and stdout, in place of all listeners.
    #[serde(skip)]
    pub stdio: Option<StdioClient>,
    /// A policy from the command line, beside the others.
    #[serde(skip)]
    pub own_policy: Option<(Policy, FilterMode)>,
    /// The absolute path of the configuration file.
    #[serde(skip)]
    pub(super) file: Option<PathBuf>,
    #[serde(skip)]
    pub document: Document,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    /// The TCP address. If neither this nor `socket` is set, it is [`DEFAULT_LISTEN`].
    pub listen: Option<String>,
    pub socket: Option<PathBuf>,
    #[serde(deserialize_with = "units::mode")]
    #[schemars(with = "String")]
    pub socket_mode: u32,
    /// `user`, `user:group` or `:group`.
    pub socket_owner: Option<String>,
    pub state_dir: Option<PathBuf>,
    /// Who the gateway runs as under a root daemon.
    pub user: Option<String>,
    /// The URL at which clients reach this daemon. Other daemons redirect to it for the sessions that it
    /// holds.
    pub advertise: Option<String>,
    /// The web pages that may call `/mcp`.
    pub origins: Vec<String>,
    pub max_body_mb: u32,
    /// How long running jobs may take to finish when the daemon stops.
    #[serde(deserialize_with = "units::duration")]
    pub stop_grace: std::time::Duration,
}

/// An address that needs no API key: every request on it acts as one tenant.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Listener {
    pub listen: String,
    #[schemars(with = "String")]
    pub tenant: Spanned<String>,
    /// The `Host` headers to accept, in addition to IP addresses and `localhost`.
    #[serde(default)]
    pub hosts: Vec<String>,
    #[serde(default)]
    pub origins: Vec<String>,
}

impl Default for Server {
    fn default() -> Self {
        Self {
            listen: None,
            socket: None,
            socket_mode: 0o660,
            socket_owner: None,
            state_dir: None,
            user: None,
            advertise: None,
            origins: Vec::new(),
            max_body_mb: 32,
            stop_grace: std::time::Duration::from_secs(20),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Sandbox {
    pub allow_missing: Vec<Waiver>,
    pub policy_dir: Option<PathBuf>,
    pub runtime_dir: Option<PathBuf>,
    pub packages_dir: Option<PathBuf>,
    pub tool_dir: Option<PathBuf>,
}

impl Config {
    /// Applies the flags of `cordon mcp`. The project folder becomes a writable volume.
    pub fn serve_stdio(&mut self, client: StdioClient) -> Result<()> {
        if let Some(path) = client.project.clone() {
            if self.volumes.iter().any(|volume| volume.name() == PROJECT_VOLUME) {
                bail!("--project: the configuration has a volume named {PROJECT_VOLUME:?}; rename that");
            }
            let name = Spanned::new(0..0, PROJECT_VOLUME.to_owned());
            self.volumes.push(Volume { name, path, writable: true, tenants: None });
        }
        self.stdio = Some(client);
        Ok(())
    }

    pub fn has_project(&self) -> bool {
        self.stdio.as_ref().is_some_and(|client| client.project.is_some())
    }

    pub fn read_tls(&self) -> Result<Option<Pem>> {
        match &self.tls {
            Some(tls) if self.stdio.is_none() => Ok(Some(tls.read()?)),
            _ => Ok(None),
        }
    }

    pub fn job_defaults(&self) -> Limits {
        Limits::DEFAULT.with(&self.job_defaults)
    }

    pub fn ceilings(&self) -> Limits {
        Limits::default_ceilings().with(&self.ceilings.as_ref().map(|own| *own.get_ref()).unwrap_or_default())
    }

    /// The most that any tenant may ask for.
    pub fn widest_ceilings(&self) -> Limits {
        let general = self.ceilings();
        self.tenants.iter().map(|tenant| tenant.ceilings(general)).fold(general, Limits::widened)
    }

    pub fn rates<'a>(&'a self, tenant: &'a Tenant, category: &str) -> Vec<&'a RateRule> {
        rate::applicable(&self.rate, &tenant.rate, category)
    }

    pub fn has_tenant(&self, name: &str) -> bool {
        self.tenants.iter().any(|tenant| tenant.name() == name)
            || (self.tenants.is_empty() && name == Tenant::default_admin().name())
    }
}

impl Server {
    pub fn state_dir(&self) -> Result<PathBuf> {
        if let Some(folder) = &self.state_dir {
            return Ok(folder.clone());
        }
        if nix::unistd::geteuid().is_root() {
            return Ok("/var/lib/cordon".into());
        }
        let absolute_path_in =
            |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        if let Some(state_home) = absolute_path_in("XDG_STATE_HOME") {
            return Ok(state_home.join("cordon"));
        }
        match absolute_path_in("HOME") {
            Some(home) => Ok(home.join(".local/state/cordon")),
            None => bail!("HOME is not set; pass --state-dir"),
        }
    }
}
