//! The operator's configuration file.

mod attached;
mod check;
pub mod guard;
mod layer;
mod places;
mod rate;
pub mod roles;
pub mod store;
mod tenant;
mod tls;
pub mod tuning;
pub mod units;
mod upstream;

pub use attached::Attached;
pub use layer::Layer;
pub use rate::{RUN_CATEGORY, RateRule, Scope};
pub use tenant::{KeyHash, Quota, Role, Tenant};
pub use tls::Pem;
pub use upstream::Upstream;

use crate::document::Document;
use crate::job::{LimitChoices, Limits};
use crate::policy::{Policy, filter::Refusal};
use crate::runtime::{RuntimeChoice, Sources};
use anyhow::{Result, anyhow, bail};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use toml::Spanned;

pub const DEFAULT_LISTEN: &str = "127.0.0.1:8700";

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    version: Option<toml::Spanned<u32>>,
    pub server: Server,
    tls: Option<tls::Tls>,
    pub sandbox: Sandbox,
    pub runtime: BTreeMap<String, RuntimeChoice>,
    /// What a job gets when it does not ask.
    pub job_defaults: LimitChoices,
    /// The most that a job may ask for.
    pub ceilings: Option<Spanned<LimitChoices>>,
    pub store: store::Store,
    #[serde(rename = "tenant")]
    pub tenants: Vec<Tenant>,
    /// For every tenant that has none of its own, and for all together.
    rate: Vec<Spanned<RateRule>>,
    #[serde(rename = "listener")]
    pub listeners: Vec<Listener>,
    pub dify: tuning::Dify,
    pub roles: roles::Roles,
    pub guard: guard::Guard,
    pub grants: tuning::Grants,
    pub upstream: BTreeMap<String, Upstream>,
    pub queue: tuning::Queue,
    pub budget: tuning::Budget,
    pub abuse: tuning::Abuse,
    pub pool: tuning::Pool,
    pub sessions: tuning::Sessions,
    pub jobs: tuning::Jobs,
    pub egress: tuning::Egress,
    pub idempotency: tuning::Idempotency,
    pub retry: tuning::Retry,
    pub breaker: tuning::Breaker,
    pub audit: tuning::Audit,
    /// The language or file ending of a command's one job.
    #[serde(skip)]
    pub only_language: Option<String>,
    /// The tenant to serve MCP to on stdin and stdout, in place of all listeners.
    #[serde(skip)]
    pub stdio: Option<String>,
    /// A policy from the command line, beside the others.
    #[serde(skip)]
    pub own_policy: Option<(Policy, Refusal)>,
    /// Where `document` was read.
    #[serde(skip)]
    file: Option<PathBuf>,
    #[serde(skip)]
    pub document: Document,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    /// With neither this nor `socket`, [`DEFAULT_LISTEN`].
    pub listen: Option<String>,
    pub socket: Option<PathBuf>,
    #[serde(deserialize_with = "units::mode")]
    pub socket_mode: u32,
    /// `user`, `user:group` or `:group`.
    pub socket_owner: Option<String>,
    pub state_dir: Option<PathBuf>,
    /// Who the gateway runs as under a root daemon.
    pub user: Option<String>,
    /// The URL by which clients reach this daemon, for sending them here from another.
    pub advertise: Option<String>,
    /// The web pages that may call `/mcp`.
    pub origins: Vec<String>,
    pub max_body_mb: u32,
    /// How long running jobs may take to finish when the daemon stops.
    #[serde(deserialize_with = "units::duration")]
    pub stop_grace: std::time::Duration,
}

/// An address on which every request is one tenant's, with no key.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listener {
    pub listen: String,
    pub tenant: Spanned<String>,
    /// The names by which clients reach it, beside addresses and `localhost`.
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

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sandbox {
    pub allow_missing: Vec<Layer>,
    pub policy_dir: Option<PathBuf>,
    pub runtime_dir: Option<PathBuf>,
    pub packages_dir: Option<PathBuf>,
    pub tool_dir: Option<PathBuf>,
}

impl Config {
    /// Reads `path`, or gives the defaults. Relative paths in the file start from its folder, and `~` is the
    /// home folder.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let mut config = Self::parse(Document::read(path)?)?;
        let absolute = std::path::absolute(path)?;
        let folder = absolute.parent().unwrap_or(&absolute);
        let (server, sandbox) = (&mut config.server, &mut config.sandbox);
        let paths = [
            &mut config.guard.rule_dir,
            &mut server.socket,
            &mut server.state_dir,
            &mut sandbox.policy_dir,
            &mut sandbox.runtime_dir,
            &mut sandbox.tool_dir,
            &mut config.budget.prices,
            &mut sandbox.packages_dir,
            &mut config.store.ca_file,
            &mut config.store.password_file,
            &mut config.store.sentinel_password_file,
        ];
        let credentials =
            config.upstream.values_mut().filter_map(|upstream| upstream.credential_file.as_mut());
        let tls_files = config.tls.iter_mut().flat_map(|tls| [&mut tls.cert, &mut tls.key]);
        for path in paths.into_iter().flatten().chain(credentials).chain(tls_files) {
            *path = folder.join(expand_home(path)?);
        }
        for choice in config.runtime.values_mut() {
            // A program's bare name is looked for on the PATH.
            if let Some(program) = &mut choice.program
                && program.components().count() > 1
            {
                *program = folder.join(expand_home(program)?);
            }
            for path in &mut choice.paths {
                *path = expand_home(path)?;
            }
        }
        config.file = Some(absolute);
        Ok(config)
    }

    pub fn runtime_sources(&self) -> Sources<'_> {
        let (folder, only) = (self.sandbox.runtime_dir.as_deref(), self.only_language.as_deref());
        Sources { folder, choices: &self.runtime, packages: self.package_set(), only }
    }

    pub fn read_tls(&self) -> Result<Option<Pem>> {
        self.tls.as_ref().filter(|_| self.stdio.is_none()).map(tls::Tls::read).transpose()
    }

    pub fn parse(document: Document) -> Result<Self> {
        let mut config: Self = document.parse()?;
        document.check_version(config.version.as_ref())?;
        config.document = document;
        config.check()?;
        Ok(config)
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
            || (self.tenants.is_empty() && name == Tenant::sole().name())
    }
}

/// Replaces a leading `~` with the home folder of the user who runs cordon.
fn expand_home(path: &Path) -> Result<PathBuf> {
    if !path.as_os_str().as_encoded_bytes().starts_with(b"~") {
        return Ok(path.to_owned());
    }
    let shown = path.display();
    let Ok(rest) = path.strip_prefix("~") else {
        bail!("{shown}: only ~/ stands for a home folder; write the path in full, or as ./{shown}");
    };
    match std::env::home_dir() {
        Some(home) if home.is_absolute() => Ok(home.join(rest)),
        _ => bail!("{shown}: this user has no home folder; set HOME, or write the path in full"),
    }
}

impl Server {
    pub fn state_dir(&self) -> Result<PathBuf> {
        let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let base = match nix::unistd::geteuid().is_root() {
            true => Some("/var/lib".into()),
            false => variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state"))),
        };
        let default = base.map(|base| base.join("cordon"));
        self.state_dir.clone().or(default).ok_or_else(|| anyhow!("HOME is not set; pass --state-dir"))
    }
}
