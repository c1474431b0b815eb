//! Builds the layers, the services and the table of routes. Only this file knows every part.

use super::reload;
use crate::api;
use crate::audit::{AuditLog, Event, LogCopy, sha256};
use crate::http::Route;
use crate::layers::{AbuseMonitor, Admitter, Breakers, Idempotency, Metrics, Queue, Stack, UnsentReplies};
use crate::runner::Runner;
use crate::services::active_jobs::ActiveJobs;
use crate::services::admin::{Admin, LocalWork};
use crate::services::grants::Grants;
use crate::services::job_queue::JobQueue;
use crate::services::moderation::Moderator;
use crate::services::sessions::{Records, SessionBudget, Sessions};
use crate::services::tools::Tools;
use crate::services::{CurrentSnapshot, Jobs, Monitor, Refusals, Services, Shutdown, Snapshot};
use crate::store::{self, Node, SteadyClock};
use crate::usage::{Tally, UsageWriter};
use anyhow::Result;
use std::path::Path;
use std::sync::Arc;

/// Every protocol's routes.
pub fn routes(services: &Services) -> Vec<Route> {
    let mut routes = api::native::routes();
    routes.extend(api::mcp::routes(services));
    routes.extend(api::dify::routes());
    routes.extend(api::e2b::routes());
    routes.extend(api::fusion::routes());
    routes.extend(api::judge0::routes());
    routes
}

/// Loads the configuration, opens the audit log and the store, and builds the services on them.
pub async fn services(runner: Runner, state_dir: &Path) -> Result<Services> {
    let settings = runner.settings();
    let snapshot = reload::load(&runner, &settings, state_dir).await?;
    reload::apply_side_effects(&runner, &snapshot, state_dir);
    let config = &snapshot.config;
    let copy = LogCopy::start(&config.audit, config.stdio.is_some());
    let audit = Arc::new(AuditLog::open(state_dir, config.audit.clone(), copy)?);
    let store = store::open(config, &reload::gateway_settings(&settings)?.loaded_files, state_dir)?;
    let node = Node::start(store, state_dir).await?;
    audit.record(&Event::Start {
        version: env!("CARGO_PKG_VERSION"),
        config_sha256: sha256(&config.document.text),
        files_sha256: &snapshot.files_sha256,
    });
    tokio::spawn(audit.clone().keep_house());
    let services = connect(Arc::new(runner), node, audit, snapshot, state_dir);
    services.sessions.recover().await?;
    services.admin.start();
    Ok(services)
}

/// Gives each part the parts that it uses.
fn connect(
    runner: Arc<Runner>,
    node: Arc<Node>,
    audit: Arc<AuditLog>,
    snapshot: Snapshot,
    state_dir: &Path,
) -> Services {
    let snapshot = Arc::new(CurrentSnapshot::new(snapshot));
    let shutdown = Arc::new(Shutdown::default());
    let session_budget = Arc::new(SessionBudget::default());
    let tally = Tally::new(node.store.clone());

    // The layers.
    let metrics = Arc::new(Metrics::new());
    metrics.loaded_at.set(jiff::Timestamp::now().as_second());
    let unsent = Arc::new(UnsentReplies::default());
    let session_memory = {
        let budget = session_budget.clone();
        Box::new(move || budget.held_bytes())
    };
    let queue = Queue::new(node.clone(), runner.settings().memory_mb, session_memory, unsent.clone());
    let breakers = Arc::new(Breakers::new(Arc::new(SteadyClock)));
    let abuse = Arc::new(AbuseMonitor::new(metrics.clone(), audit.clone()));
    let idempotency = Arc::new(Idempotency { node: node.clone(), unsent: unsent.clone() });
    let admitter = Arc::new(Admitter { node: node.clone(), audit: audit.clone(), queue: queue.clone() });
    let stack = Arc::new(Stack {
        metrics: metrics.clone(),
        audit: audit.clone(),
        admitter: admitter.clone(),
        queue: queue.clone(),
        breakers: breakers.clone(),
        node: node.clone(),
        runner: runner.clone(),
        tally: tally.clone(),
    });

    // The services.
    let active = ActiveJobs::new(snapshot.clone());
    let jobs = Arc::new(Jobs {
        runner: runner.clone(),
        abuse: abuse.clone(),
        shutdown: shutdown.clone(),
        stack,
        active: active.clone(),
    });
    let job_queue = Arc::new(JobQueue {
        jobs: jobs.clone(),
        node: node.clone(),
        audit: audit.clone(),
        metrics: metrics.clone(),
        admitter: admitter.clone(),
        queue: queue.clone(),
        unsent: unsent.clone(),
        snapshot: snapshot.clone(),
        shutdown: shutdown.clone(),
        callback_body: api::judge0::callback_body,
        local: Default::default(),
    });
    let sessions = Arc::new(Sessions {
        jobs: jobs.clone(),
        runner: runner.clone(),
        node: node.clone(),
        audit: audit.clone(),
        admitter: admitter.clone(),
        queue: queue.clone(),
        snapshot: snapshot.clone(),
        shutdown: shutdown.clone(),
        budget: session_budget,
        tally: tally.clone(),
        own_url: Default::default(),
        records: Records::new(state_dir),
        local: Default::default(),
    });
    let local = Arc::new(LocalWork {
        node: node.clone(),
        audit: audit.clone(),
        snapshot: snapshot.clone(),
        active,
        sessions: sessions.clone(),
        usage: UsageWriter::new(node.clone(), tally.clone(), state_dir),
    });
    let admin = Arc::new(Admin { local, job_queue: job_queue.clone(), shutdown: shutdown.clone() });
    let grants = Arc::new(Grants {
        node: node.clone(),
        audit: audit.clone(),
        admitter: admitter.clone(),
        snapshot: snapshot.clone(),
    });
    let upstreams = Arc::new(Breakers::new(Arc::new(SteadyClock)));
    let tools = Arc::new(Tools {
        jobs: jobs.clone(),
        sessions: sessions.clone(),
        grants: grants.clone(),
        abuse: abuse.clone(),
        upstreams: upstreams.clone(),
        snapshot: snapshot.clone(),
        workspaces: Arc::default(),
    });
    let moderator = Arc::new(Moderator { upstreams });
    let refusals = Arc::new(Refusals { audit: audit.clone(), metrics: metrics.clone() });
    let monitor = Arc::new(Monitor {
        snapshot: snapshot.clone(),
        runner: runner.clone(),
        node: node.clone(),
        audit: audit.clone(),
        queue: queue.clone(),
        job_queue: job_queue.clone(),
        sessions: sessions.clone(),
        breakers,
        metrics,
        last_reload: Default::default(),
    });

    Services {
        snapshot,
        shutdown,
        runner,
        node,
        audit,
        abuse,
        admin,
        admitter,
        idempotency,
        queue,
        unsent,
        batch_budget: Arc::default(),
        grants,
        job_queue,
        jobs,
        moderator,
        monitor,
        refusals,
        sessions,
        tally,
        tools,
    }
}
