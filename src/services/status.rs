//! Reports on the daemon: readiness, status, usage and metrics.

use super::environments::check_may_mount;
use super::job_queue::JobQueue;
use super::languages::Language;
use super::sessions::Sessions;
use super::snapshot::CurrentSnapshot;
use crate::audit::AuditLog;
use crate::config::Role;
use crate::job::{Code, Problem, name_of};
use crate::layers::{self, Breakers, Caller, Metrics, MetricsFormat, Queue};
use crate::runner::Runner;
use crate::store::{Condition, Node};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub struct Monitor {
    pub snapshot: Arc<CurrentSnapshot>,
    pub runner: Arc<Runner>,
    pub node: Arc<Node>,
    pub audit: Arc<AuditLog>,
    pub queue: Arc<Queue>,
    pub breakers: Arc<Breakers>,
    pub metrics: Arc<Metrics>,
    pub job_queue: Arc<JobQueue>,
    pub sessions: Arc<Sessions>,
    /// `None` until this gateway's first reload.
    pub last_reload: Mutex<Option<LastReload>>,
}

#[derive(Clone)]
pub struct LastReload {
    at: jiff::Timestamp,
    /// Why it was refused, if it was.
    error: Option<String>,
}

impl Monitor {
    /// Fails if the daemon takes no jobs now. Otherwise it gives the store's warnings.
    ///
    /// Anyone may ask, so a cause that could name an address or a path is left to the log.
    pub fn check_ready(&self) -> Result<Vec<Condition>, Problem> {
        let conditions = self.node.store.conditions();
        if let Some(fault) = conditions.iter().find(|condition| condition.is_fault()) {
            return Err(Problem::new(Code::StoreDown, fault.message()).retry_after(Duration::from_secs(1)));
        }
        let ready =
            self.queue.check_open().and_then(|()| self.node.health()).and_then(|()| self.audit.check());
        ready.map_err(|problem| Problem {
            detail: "the daemon takes no jobs now; its log says why".into(),
            ..problem
        })?;
        Ok(conditions)
    }

    pub fn note_reload(&self, error: Option<String>) {
        self.metrics.reloads.inc();
        if error.is_some() {
            self.metrics.refused_reloads.inc();
        } else {
            self.metrics.loaded_at.set(jiff::Timestamp::now().as_second());
        }
        *self.last_reload.lock().expect("no holder panics") =
            Some(LastReload { at: jiff::Timestamp::now(), error });
    }

    fn last_reload(&self) -> Option<LastReload> {
        self.last_reload.lock().expect("no holder panics").clone()
    }

    pub async fn languages(&self) -> Vec<Language> {
        self.snapshot.get().languages.all(&self.runner).await
    }

    pub async fn usage(&self, caller: &Caller) -> Result<Value, Problem> {
        self.node.refund_expired().await?;
        layers::usage(&*self.node.store, caller, self.queue.running(caller.tenant.name())).await
    }

    pub async fn status(&self, caller: &Caller) -> Result<Value, Problem> {
        let snapshot = self.snapshot.get();
        let settings = self.runner.settings();
        // Any tenant's job can make a shared pool or a compiler's cache, so they tell of other tenants' work.
        let sees_shared = snapshot.config.metrics.is_none() || caller.tenant.role == Role::Admin;
        let mut pools = Vec::new();
        for pool in self.runner.pools() {
            // A pool with no tenant serves them all.
            let is_visible =
                if pool.tenant.is_empty() { sees_shared } else { pool.tenant == caller.tenant.name() };
            if !is_visible {
                continue;
            }
            let environment = settings.environment_name(&pool.root);
            if check_may_mount(caller, environment, &pool.volumes).is_err() {
                continue;
            }
            pools.push(json!({
                "language": pool.language,
                "environment": environment,
                "volumes": pool.volumes,
                "preloads": settings.preload_names(&pool.root, &pool.language, pool.preloads),
                "policy": pool.policy,
                "network": pool.features.proxy,
                "session": pool.features.session,
                "ready": pool.ready,
                "target": pool.target,
            }));
        }
        let mut unused_templates = Vec::new();
        for template in self.runner.unusable_templates() {
            if template.tenant != caller.tenant.name() && caller.tenant.role != Role::Admin {
                continue;
            }
            unused_templates.push(json!({
                "tenant": template.tenant,
                "language": template.language,
                "environment": settings.environment_name(&template.root),
                "preloads": settings.preload_names(&template.root, &template.language, template.preloads),
                "cause": template.cause,
            }));
        }
        let languages = settings.runtimes.found.iter().map(|runtime| &runtime.name);
        let breakers: BTreeMap<_, _> =
            languages.map(|name| (name, self.breakers.state(name, &snapshot.config.breaker))).collect();
        let backlog = self.job_queue.backlog().await;
        let mut queue = self.queue.status(&snapshot.config.queue);
        queue.waiting += backlog.unwrap_or(0);
        let mut queue = json!(queue);
        queue["backlog"] = json!(backlog);
        let conditions = self.node.store.conditions();
        let store = json!({
            "kind": if self.node.store.is_shared() { "redis" } else { "sqlite" },
            "ok": self.node.health().is_ok() && !conditions.iter().any(|condition| condition.is_fault()),
            "conditions": conditions,
        });
        let last_reload = self.last_reload().map(|LastReload { at, error }| {
            let mut shown = json!({ "ok": error.is_none(), "at": format!("{at:.3}") });
            // The cause can quote the operator's files.
            if caller.tenant.role == Role::Admin {
                shown["error"] = json!(error);
            }
            shown
        });
        Ok(json!({
            "config": { "sha256": snapshot.files_sha256, "last_reload": last_reload },
            "pools": pools,
            "compiler_caches": if sees_shared { self.runner.caches() } else { BTreeMap::new() },
            "unused_templates": unused_templates,
            "version": env!("CARGO_PKG_VERSION"),
            "queue": queue,
            "sessions": self.sessions.count(caller.tenant.name()),
            "breakers": breakers,
            "store": store,
        }))
    }

    /// Brings the gauges up to date, and gives all metrics.
    pub async fn metrics_text(&self, format: MetricsFormat) -> String {
        let snapshot = self.snapshot.get();
        let metrics = &self.metrics;
        // While the store is down, the gauge keeps its last reading.
        if let Some(backlog) = self.job_queue.backlog().await {
            metrics.backlog.set(backlog as i64);
        }
        // Two scrapes at once would clear and fill the same gauges.
        let _only_scrape = metrics.scraping.lock().expect("no holder panics");
        let conditions = self.node.store.conditions();
        for condition in Condition::ALL {
            let gauge = metrics.store_conditions.get_or_create(&[("condition", name_of(&condition))]);
            gauge.set(conditions.contains(&condition).into());
        }
        let queue = self.queue.status(&snapshot.config.queue);
        metrics.waiting.set(queue.waiting as i64 + metrics.backlog.get());
        metrics.running.set(queue.running as i64);
        metrics.store_up.set(self.node.health().is_ok().into());
        let settings = self.runner.settings();
        metrics.unused_templates.clear();
        for template in self.runner.unusable_templates() {
            let preloads =
                settings.preload_names(&template.root, &template.language, template.preloads).join(",");
            let labels = [("runtime", template.language), ("preloads", preloads)];
            metrics.unused_templates.get_or_create(&labels).set(1);
        }
        for runtime in &settings.runtimes.found {
            metrics.declare_runtime(&runtime.name);
            let state = self.breakers.state(&runtime.name, &snapshot.config.breaker);
            metrics.breakers.get_or_create(&[("runtime", runtime.name.clone())]).set(state.level());
        }
        metrics.reload_ok.set(self.last_reload().is_none_or(|reload| reload.error.is_none()).into());
        metrics.config.clear();
        metrics.config.get_or_create(&[("sha256", snapshot.files_sha256.clone())]).set(1);
        metrics.certificate_expiry.clear();
        if let Some(expiry) = snapshot.certificate_expiry {
            let labels = [("certificate", "tls.cert".to_owned())];
            metrics.certificate_expiry.get_or_create(&labels).set(expiry.as_second());
        }
        self.sessions.update_gauges(metrics);
        self.update_pool_gauges();
        metrics.text(format)
    }

    /// Adds up each runtime's pools, since a pool's tenant, policy and limits would make labels without bound.
    fn update_pool_gauges(&self) {
        let Metrics { pools, pool_ready, pool_target, .. } = &*self.metrics;
        for family in [pools, pool_ready, pool_target] {
            family.clear();
        }
        for pool in self.runner.pools() {
            let labels = [("runtime", pool.language)];
            pools.get_or_create(&labels).inc();
            pool_ready.get_or_create(&labels).inc_by(pool.ready as i64);
            pool_target.get_or_create(&labels).inc_by(pool.target as i64);
        }
    }
}
