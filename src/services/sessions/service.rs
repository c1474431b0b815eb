//! The sessions that this daemon has: the table of them, and what all parts of the service share.

use super::address;
use super::budget::{Budget, Capacity};
use super::disks::DiskQuotas;
use super::open::{OpenSession, SessionView, gone};
use super::record::{Records, SessionRecord};
use crate::audit::{AuditLog, Event};
use crate::disk::DiskTask;
use crate::egress::Proxy;
use crate::job::{Code, Job, MIB, Problem};
use crate::layers::{Admitter, Caller, Queue};
use crate::runner::{EgressProxy, Runner};
use crate::services::network::{egress_proxy, egress_rules};
use crate::services::{CurrentSnapshot, Jobs, Shutdown};
use crate::store::Node;
use crate::trace;
use crate::usage::Tally;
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
    pub tally: Arc<Tally>,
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

    /// The refusal for a session whose `closing` token is cancelled.
    pub(super) fn closed(&self, open: &OpenSession) -> Problem {
        if self.is_left_for_next_daemon(open) {
            let detail = "the daemon is stopping; the session is kept, so send this again once it is back";
            return Problem::new(Code::Unavailable, detail);
        }
        gone(&open.id)
    }

    pub(super) fn is_left_for_next_daemon(&self, open: &OpenSession) -> bool {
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
        self.shutdown.tasks.spawn(trace::carry(work)).await.map_err(Problem::fault)?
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

    /// The session's owner, by the present configuration. `None` if its tenant is removed or suspended.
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

    pub(super) fn record_step(&self, open: &OpenSession, step: &'static str) {
        self.record_step_from(&Default::default(), open, step);
    }

    /// For a step that one request asked for.
    pub(super) fn record_step_from(
        &self,
        origin: &crate::layers::Origin,
        open: &OpenSession,
        step: &'static str,
    ) {
        self.jobs.stack.metrics.session_event(step);
        let (key, peer) = (origin.key.as_deref(), origin.peer.as_deref());
        let OpenSession { id, tenant, user, .. } = open;
        let language = &open.state().record.language.clone();
        self.audit.record(&Event::Session { id, tenant, user: user.as_deref(), key, peer, language, step });
    }
}
