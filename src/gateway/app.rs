//! What every route shares.

use super::auth::Access;
use super::languages::Languages;
use super::queued::Queued;
use super::sessions::Sessions;
use crate::audit::{AuditLog, Event, sha256};
use crate::budget::Prices;
use crate::config::{Config, Role, Tenant};
use crate::guard::Guard;
use crate::layers::{Breakers, Caller, Stack};
use crate::runner::Runner;
use crate::store::{self, Node};
use crate::supervisor::protocol::Settings;
use crate::tools;
use anyhow::{Context, Result};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, RwLock};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The pools of later tenants fill with their first job.
const TENANTS_KEPT_WARM: usize = 2;

pub struct App {
    pub runner: Arc<Runner>,
    pub node: Arc<Node>,
    pub audit: Arc<AuditLog>,
    pub stack: Stack,
    /// One for each server that tools call.
    pub upstreams: Arc<Breakers>,
    pub sessions: Sessions,
    pub queued: Queued,
    pub intake: super::intake::Intake,
    pub mcp_calls: super::mcp::Calls,
    /// The URL of the first TCP listener.
    pub address: OnceLock<String>,
    /// Work that must finish whatever its client does.
    pub tasks: TaskTracker,
    /// Ends the jobs that outlast the grace period of a stop.
    pub interrupt: CancellationToken,
    state_dir: PathBuf,
    live: RwLock<Arc<Live>>,
}

/// What a reload replaces.
pub struct Live {
    pub config: Arc<Config>,
    pub access: Access,
    pub guard: Guard,
    pub tls: Option<tokio_rustls::TlsAcceptor>,
    pub languages: Languages,
    pub tools: tools::Catalog,
    pub prices: Prices,
}

impl Live {
    /// Fails unless some runtime works in a real cell.
    async fn load(runner: &Runner, state_dir: &std::path::Path) -> Result<Self> {
        let settings = runner.settings();
        let config = Arc::new(Config::parse(settings.config.clone())?);
        config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        let own = settings.gateway.as_ref().context("the settings are not a gateway's")?;
        let tools = tools::Catalog::load(&config, &own.attached)?;
        for warning in config.unused_rate_categories(tools.categories()) {
            tracing::warn!("{warning}");
        }
        let prices = Prices::load(own.attached.prices.as_ref())?;
        tools.check_scripts(&settings.policies, &settings.runtimes)?;
        let languages = Languages::probe(runner).await?;
        let guard = Guard::load(&own.attached.guard_rules)?;
        let pem = own.tls.as_ref();
        let tls = pem.map(|pem| pem.server_config()).transpose()?.map(|tls| Arc::new(tls).into());
        let sole = [Tenant::sole()];
        let tenants = if config.tenants.is_empty() { &sole[..] } else { &config.tenants };
        for tenant in tenants.iter().filter(|tenant| tenant.role != Role::Guest).take(TENANTS_KEPT_WARM) {
            let limits = config.job_defaults().clamped(&tenant.ceilings(config.ceilings()));
            languages
                .interpreted()
                .try_for_each(|language| runner.keep_warm(language, tenant.name(), limits))?;
        }
        Ok(Self {
            access: Access::load(&config, &settings, state_dir)?,
            guard,
            tls,
            config,
            languages,
            prices,
            tools,
        })
    }

    pub fn caller(&self, tenant: &str) -> Option<Caller> {
        Some(Caller { config: self.config.clone(), tenant: self.access.named(tenant)?, user: None })
    }
}

impl App {
    pub async fn start(runner: Runner, state_dir: PathBuf) -> Result<Self> {
        let live = Live::load(&runner, &state_dir).await?;
        let config = &live.config;
        let settings = runner.settings();
        let own = settings.gateway.as_ref().context("the settings are not a gateway's")?;
        let audit = Arc::new(AuditLog::open(&state_dir, config.audit)?);
        let node = Node::start(store::open(config, &own.attached, &state_dir)?, &state_dir).await?;
        audit.record(&Event::Start {
            version: env!("CARGO_PKG_VERSION"),
            config_sha256: sha256(&config.document.text),
        });
        tokio::spawn(audit.clone().keep_writing_counts());
        let runner = Arc::new(runner);
        let sessions = Sessions::default();
        let stack =
            Stack::new(runner.clone(), node.clone(), audit.clone(), Box::new(sessions.memory_gauge()));
        let (queued, address, tasks, interrupt) = Default::default();
        Ok(Self {
            runner,
            node,
            audit,
            stack,
            intake: Default::default(),
            mcp_calls: Default::default(),
            upstreams: Arc::new(Breakers::new(Arc::new(store::SteadyClock))),
            sessions,
            queued,
            address,
            tasks,
            interrupt,
            state_dir,
            live: RwLock::new(Arc::new(live)),
        })
    }

    pub fn live(&self) -> Arc<Live> {
        self.live.read().expect("no holder panics").clone()
    }

    async fn load_again(&self) -> Result<Live> {
        let live = Live::load(&self.runner, &self.state_dir).await?;
        if let Some(own) = &self.runner.settings().gateway {
            self.node.store.reload(&live.config.store, &own.attached.store)?;
        }
        Ok(live)
    }

    /// `None` means that the supervisor refused the file, and has logged why.
    pub async fn reload(&self, settings: Option<Settings>) {
        let mut config_sha256 = None;
        if let Some(settings) = settings {
            self.runner.replace_settings(settings);
            match self.load_again().await {
                Ok(live) => {
                    config_sha256 = Some(sha256(&live.config.document.text));
                    self.audit.configure(live.config.audit);
                    *self.live.write().expect("no holder panics") = Arc::new(live);
                }
                Err(error) => tracing::error!("configuration not reloaded: {error:#}"),
            }
        }
        let ok = config_sha256.is_some();
        self.audit.record(&Event::Reload { ok, config_sha256 });
        if ok {
            tracing::info!("configuration reloaded");
        }
    }
}
