//! The sessions that this daemon has open: how they begin, are found, and end.

use super::budget::{Budget, Capacity};
use super::cell::SessionCell;
use super::open::{OpenSession, gone};
use crate::audit::{AuditLog, Event};
use crate::job::{Code, FileRequest, Job, LimitChoices, MIB, NetworkChoice, Problem, RunRequest};
use crate::layers::{Admitter, Caller, Queue, Submission};
use crate::runner::Runner;
use crate::services::{CurrentSnapshot, Jobs, Shutdown};
use crate::store::{Charge, Micros, Node, Record, Reservation};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;
use tokio::time::sleep_until;

const CATEGORY: &str = "sessions";
/// How long the store keeps a session's quota charge and its address. Closing the session removes both sooner.
const RECORD_LIFE: Duration = Duration::from_secs(30 * 86_400);

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct SessionRequest {
    pub language: String,
    pub env: Option<BTreeMap<String, String>>,
    pub files: Option<Vec<FileRequest>>,
    pub limits: Option<LimitChoices>,
    pub policy: Option<String>,
    pub user: Option<String>,
    pub network: Option<NetworkChoice>,
}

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
    /// The URL of this daemon's first TCP listener, to which other daemons send a session's clients.
    pub own_url: OnceLock<String>,
    pub by_id: Mutex<HashMap<String, Arc<OpenSession>>>,
}

/// Where a session is, for the other daemons.
#[derive(Serialize, Deserialize)]
struct Address {
    node: String,
    url: Option<String>,
}

fn address_key(tenant: &str, id: &str) -> String {
    format!("session:{}", serde_json::json!([tenant, id]))
}

impl Sessions {
    fn all(&self) -> MutexGuard<'_, HashMap<String, Arc<OpenSession>>> {
        self.by_id.lock().expect("no holder panics")
    }

    pub fn count(&self, tenant: &str) -> usize {
        self.all().values().filter(|open| open.tenant == tenant).count()
    }

    pub async fn open(
        self: &Arc<Self>,
        caller: Caller,
        request: SessionRequest,
        id: Option<String>,
    ) -> Result<Arc<OpenSession>, Problem> {
        let SessionRequest { language, env, files, limits, policy, user, network } = request;
        let request =
            RunRequest { language, env, files, limits, policy, user, network, ..RunRequest::default() };
        let Submission { admission, mut job, control, .. } = self.jobs.prepare(caller, request)?;
        let caller = admission.caller;
        self.runner.check_session(&mut job)?;
        self.admitter.admit(&caller, CATEGORY).await?;
        let reservation = self.count_session(&caller).await?;
        let capacity = self.capacity();
        let account = self.budget.open_account(capacity, caller.tenant.name())?;
        let mut cell = SessionCell::new(job.clone(), caller.tenant.name(), control.proxy, account);
        cell.ensure_started(&self.runner, capacity).await?;
        let open = Arc::new(OpenSession {
            id: id.unwrap_or(control.id),
            job: Job { files: Vec::new(), ..job },
            idle: caller.config.sessions.idle,
            tenant: caller.tenant.name().to_owned(),
            user: caller.user,
            cell: Arc::new(cell.into()),
            closing: self.shutdown.interrupt.child_token(),
            reservation: Some(reservation).into(),
        });
        if self.node.store.is_shared() {
            let url = caller.config.server.advertise.as_ref().or(self.own_url.get()).cloned();
            let record = Record::join(open.id.clone(), &Address { node: self.node.id.clone(), url }, &[]);
            let key = address_key(&open.tenant, &open.id);
            // A handle can come again after the daemon that had it died.
            let stale = self.node.store.get(&key).await?.map(|stale| stale.stamp);
            self.node.store.swap(&key, stale.as_deref(), Some((&record, RECORD_LIFE))).await?;
        }
        // Two calls may have started one handle at once.
        let first = self.all().entry(open.id.clone()).or_insert_with(|| open.clone()).clone();
        if !Arc::ptr_eq(&first, &open) {
            return Ok(first);
        }
        self.record_session(&open, "opened");
        tokio::spawn(self.clone().expire(open.clone()));
        Ok(open)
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

    async fn count_session(&self, caller: &Caller) -> Result<Reservation, Problem> {
        let accounts = caller.accounts();
        let expires = self.node.store.now() + RECORD_LIFE.as_micros() as Micros;
        let charges: Vec<_> = accounts
            .iter()
            .map(|account| {
                let limit = match (account.quota.sessions, account.user) {
                    (Some(limit), _) => Some(limit),
                    (None, None) => Some(caller.config.sessions.per_tenant),
                    (None, Some(_)) => None,
                };
                Charge { key: account.key(CATEGORY, ""), amount: 1, limit, expires }
            })
            .collect();
        self.node.reserve(&charges).await?.map_err(|index| {
            let who = accounts[index].describe();
            let limit = charges[index].limit.unwrap_or(0);
            let detail = format!(
                "sessions is {limit} for {who}, and that many are open; delete one, or wait for one to expire"
            );
            Problem::new(Code::QuotaExceeded, detail)
                .retry_after(caller.config.sessions.idle.min(Duration::from_secs(60)))
        })
    }

    /// `target` is the request's path, for sending the client on to the daemon that has the session.
    pub async fn find(&self, caller: &Caller, id: &str, target: &str) -> Result<Arc<OpenSession>, Problem> {
        let tenant = caller.tenant.name();
        if let Some(open) = self.all().get(id).filter(|open| open.tenant == tenant) {
            return Ok(open.clone());
        }
        let record = if self.node.store.is_shared() {
            self.node.store.get(&address_key(tenant, id)).await?
        } else {
            None
        };
        match record.as_ref().and_then(Record::split) {
            Some((Address { node, url }, _)) if node != self.node.id && !self.node.is_dead(&node).await? => {
                let detail = format!(
                    "this session is on another daemon, at {}",
                    url.as_deref().unwrap_or("an address that its server.advertise does not give")
                );
                let location = url.map(|url| format!("{}{target}", url.trim_end_matches('/')).into());
                Err(Problem { location, ..Problem::new(Code::WrongNode, detail) })
            }
            _ => Err(gone(id)),
        }
    }

    /// Ends a run that is under way. `step` is for the audit log.
    pub async fn close(&self, open: &OpenSession, step: &str) {
        if self.all().remove(&open.id).is_none() {
            return;
        }
        open.closing.cancel();
        self.record_session(open, step);
        if self.node.store.is_shared() {
            let key = address_key(&open.tenant, &open.id);
            let stamp = open.id.clone();
            self.node.keep_trying(move |store| {
                let key = key.clone();
                let stamp = stamp.clone();
                async move { store.swap(&key, Some(&stamp), None).await }
            });
        }
        let reservation = open.reservation.lock().expect("no holder panics").take();
        open.cell.lock().await.close();
        if let Some(reservation) = reservation {
            reservation.settle(Vec::new()).await;
        }
    }

    async fn expire(self: Arc<Self>, open: Arc<OpenSession>) {
        let idle = async {
            loop {
                let deadline = open.cell.lock().await.last_used + open.idle;
                if deadline <= tokio::time::Instant::now() {
                    break;
                }
                sleep_until(deadline).await;
            }
        };
        if open.closing.run_until_cancelled(idle).await.is_some() {
            self.close(&open, "expired").await;
        }
    }

    fn record_session(&self, open: &OpenSession, step: &str) {
        let OpenSession { id, tenant, user, job, .. } = open;
        self.audit.record(&Event::Session {
            id,
            tenant,
            user: user.as_deref(),
            language: &job.language,
            step,
        });
    }
}
