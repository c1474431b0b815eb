//! The sessions that this daemon has: how they are found, changed and deleted.

use super::address;
use super::budget::{Budget, Capacity};
use super::disks::DiskQuotas;
use super::open::{OpenSession, SessionView, gone};
use super::record::{Records, SessionRecord};
use super::request::{SessionChange, check_idle, check_labels};
use crate::audit::{AuditLog, Event};
use crate::disk::DiskTask;
use crate::egress::Proxy;
use crate::init::FileOperation;
use crate::job::{Code, Job, MIB, Problem};
use crate::layers::{Admitter, Caller, Queue};
use crate::runner::{EgressProxy, Runner};
use crate::services::network::{egress_proxy, egress_rules};
use crate::services::{CurrentSnapshot, Jobs, Shutdown};
use crate::store::Node;
use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

pub(super) const CATEGORY: &str = "sessions";

pub struct Sessions {
    pub jobs: Arc<Jobs>,
    pub runner: Arc<Runner>,
    pub node: Arc<Node>,
    pub audit: Arc<AuditLog>,
    pub admitter: Arc<Admitter>,
    pub queue: Arc<Queue>,
    pub snapshot: Arc<CurrentSnapshot>,
    pub shutdown: Arc<Shutdown>,
    pub budget: Arc<Budget>,
    pub records: Records,
    /// The URL of this daemon's first TCP listener, to which other daemons send a session's clients.
    pub own_url: OnceLock<String>,
    pub local: Local,
}

/// What only the service itself uses.
#[derive(Default)]
pub struct Local {
    by_id: Mutex<HashMap<String, Arc<OpenSession>>>,
    pub(super) disk_quotas: DiskQuotas,
    /// By tenant, a token of which each of its sessions that is busy between runs holds a clone.
    pub(super) busy: Mutex<HashMap<String, Arc<()>>>,
    /// The host's file system has been found unable to share blocks between files.
    pub(super) lacks_reflinks: AtomicBool,
}

impl Sessions {
    pub(super) fn all(&self) -> MutexGuard<'_, HashMap<String, Arc<OpenSession>>> {
        self.local.by_id.lock().expect("no holder panics")
    }

    pub fn count(&self, tenant: &str) -> usize {
        self.all().values().filter(|open| open.tenant == tenant).count()
    }

    /// `target` is the request's path, for sending the client on to the daemon that has the session.
    pub async fn find(&self, caller: &Caller, id: &str, target: &str) -> Result<Arc<OpenSession>, Problem> {
        let tenant = caller.tenant.name();
        let found = self.all().get(id).filter(|open| open.tenant == tenant).cloned();
        match found {
            Some(open) => Ok(open),
            None => {
                Err(address::elsewhere(&self.node, tenant, id, target).await?.unwrap_or_else(|| gone(id)))
            }
        }
    }

    pub fn view(&self, open: &OpenSession) -> SessionView {
        open.view(self.snapshot.get().config.sessions.keep_paused)
    }

    /// It does not resume a paused session.
    pub async fn change(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        change: SessionChange,
    ) -> Result<(), Problem> {
        self.admitter.admit(caller, CATEGORY).await?;
        let (sessions, caller, open) = (self.clone(), caller.clone(), open.clone());
        self.to_the_end(async move {
            let _in_use = open.begin_use(false);
            let _life = open.life.lock().await;
            if open.closing.is_cancelled() {
                return Err(sessions.closed(&open));
            }
            let mut record = open.record();
            if let Some(idle_ms) = change.idle_ms {
                record.idle_ms = check_idle(idle_ms, &caller.config.sessions)?;
            }
            if let Some(labels) = change.labels {
                record.labels = check_labels(labels)?;
            }
            record.on_idle = change.on_idle.unwrap_or(record.on_idle);
            let mut proxy = None;
            if let Some(network) = change.network {
                record.network = network.allow.unwrap_or_default();
                sessions.runner.check(&mut record.job())?;
                proxy = Some(sessions.proxy_for(&caller, &record.job())?);
            }
            sessions.save(&open, record).await?;
            if let Some(proxy) = proxy {
                sessions.record_usage(&open, 0.0, &[], &open.proxy.replace(proxy));
            }
            sessions.record_step(&open, "changed");
            Ok(())
        })
        .await
    }

    /// Ends whatever it runs, and removes its files. `step` is for the audit log.
    pub async fn close(self: &Arc<Self>, open: &Arc<OpenSession>, step: &'static str) -> Result<(), Problem> {
        let (sessions, open) = (self.clone(), open.clone());
        self.to_the_end(async move {
            let mut life = open.life.lock().await;
            if sessions.is_left_for_next_daemon(&open) {
                return Err(sessions.closed(&open));
            } else if open.closing.is_cancelled() {
                return Ok(());
            }
            if open.is_on_disk() {
                sessions.records.mark_unfinished(&open.id).await?;
            }
            let cell = open.cell();
            if let Some(cell) = &cell {
                cell.tell(&FileOperation::SkipLastSave);
                cell.stop();
            }
            open.closing.cancel();
            sessions.record_step(&open, step);
            address::forget(&sessions.node, &open);
            if cell.is_some() {
                sessions.bury_cell(&open, &mut life, None).await;
            }
            life.snapshot = None;
            open.memory.keep_only_files(0);
            if life.disk_claim.is_some() {
                sessions.remove_disk(&open.id).await;
            }
            life.disk_claim = None;
            // Only now, since a tool's handle would lead to the same id, and so to the same disk.
            sessions.all().remove(&open.id);
            if let Some(reservation) = life.reservation.take() {
                reservation.settle(Vec::new()).await;
            }
            Ok(())
        })
        .await
    }

    /// The refusal for a session whose `closing` token is cancelled.
    pub(super) fn closed(&self, open: &OpenSession) -> Problem {
        if self.is_left_for_next_daemon(open) {
            let detail = "the daemon is stopping; the session is kept, so send this again once it is back";
            return Problem::new(Code::Unavailable, detail);
        }
        gone(&open.id)
    }

    fn is_left_for_next_daemon(&self, open: &OpenSession) -> bool {
        self.shutdown.interrupt.is_cancelled() && open.is_on_disk() && self.all().contains_key(&open.id)
    }

    /// Its mark stays if this fails, so that the next start tries again.
    pub(super) async fn remove_disk(&self, name: &str) {
        let removed = match self.runner.work_on_disk(&DiskTask::Remove { name: name.to_owned() }).await {
            Ok(_) => self.records.clear_mark(name).await,
            Err(problem) => Err(problem),
        };
        if let Err(problem) = removed {
            tracing::warn!(session = name, "cannot remove a session's disk: {problem}");
        }
    }

    /// Call it with the session's `life` locked.
    pub(super) async fn save(&self, open: &OpenSession, record: SessionRecord) -> Result<(), Problem> {
        if record.disk.is_some() {
            self.records.save(&record).await?;
        }
        open.state().record = record;
        open.changed.notify_one();
        Ok(())
    }

    /// For steps that must not be left half done when a client hangs up.
    pub(super) async fn to_the_end<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Problem>> + Send + 'static,
    ) -> Result<T, Problem> {
        self.shutdown.tasks.spawn(work).await.map_err(Problem::fault)?
    }

    /// Checks the job's destinations against its tenant's list. With none, the proxy refuses everything.
    pub(super) fn proxy_for(&self, caller: &Caller, job: &Job) -> Result<Arc<dyn EgressProxy>, Problem> {
        match egress_proxy(&self.runner, caller, job)? {
            Some(proxy) => Ok(proxy),
            None => Ok(Arc::new(Proxy::new(
                egress_rules(&self.runner, caller, Vec::new())?,
                caller.tenant.name(),
            ))),
        }
    }

    /// The tenant's rights may have been reloaded since the session began.
    pub(super) fn check_still_allowed(
        &self,
        caller: &Caller,
        job: &Job,
        is_on_disk: bool,
    ) -> Result<(), Problem> {
        let mut ceilings = caller.ceilings();
        if is_on_disk {
            // A disk keeps the size that it was made with.
            ceilings.disk_mb = u64::MAX;
        }
        job.limits.check(&ceilings)?;
        self.jobs.check_allowed(caller, job)?;
        egress_proxy(&self.runner, caller, job).map(drop)
    }

    /// The session's owner, by the present configuration. `None` if that no longer has its tenant.
    pub fn owner(&self, open: &OpenSession) -> Option<Caller> {
        Some(Caller { user: open.user.clone(), ..self.snapshot.get().caller(&open.tenant)? })
    }

    pub(super) fn capacity(&self) -> Capacity {
        let config = self.snapshot.get().config.clone();
        let host = self.runner.settings();
        // Twice the jobs that may run, since a job's cell lasts a moment longer than the job.
        let cells_for_jobs = 2 * (config.queue.running + config.queue.reserve);
        Capacity {
            bytes: config.sessions.memory_mb.unwrap_or(host.memory_mb / 2) * MIB,
            cells: host.most_cells - cells_for_jobs.min(host.most_cells / 2),
            shared: config.tenants.len() > 1,
        }
    }

    pub(super) fn record_step(&self, open: &OpenSession, step: &str) {
        let OpenSession { id, tenant, user, .. } = open;
        let language = &open.state().record.language.clone();
        self.audit.record(&Event::Session { id, tenant, user: user.as_deref(), language, step });
    }
}
