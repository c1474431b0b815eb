//! The sessions that this daemon has open: how they begin, are found, and end.

mod budget;
mod cell;
mod files;
mod named;
mod run;

pub use cell::Held;
pub use run::SessionCode;

use super::app::App;
use crate::audit::Event;
use crate::job::{Code, FileRequest, Job, LimitChoices, MIB, NetworkChoice, Problem, RunRequest, quoted};
use crate::layers::{Caller, Submission};
use crate::store::{Charge, Micros, Record, Reservation};
use budget::{Budget, Capacity};
use cell::Cell;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::time::sleep_until;
use tokio_util::sync::CancellationToken;

const CATEGORY: &str = "sessions";
/// Of a session's place in the count, and of its address in a shared store. Both go when it closes.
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

#[derive(Default)]
pub struct Sessions {
    open: Mutex<HashMap<String, Arc<Open>>>,
    budget: Arc<Budget>,
}

pub struct Open {
    pub id: String,
    /// Its language, limits, policy and network.
    pub job: Job,
    pub idle: Duration,
    tenant: String,
    user: Option<String>,
    /// Held for each run or file operation. The lock is fair, so they keep their order.
    cell: Arc<tokio::sync::Mutex<Cell>>,
    closing: CancellationToken,
    reservation: Mutex<Option<Reservation>>,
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

fn gone(id: &str) -> Problem {
    Problem::new(
        Code::NotFound,
        format!("no session is {}; it may have expired, or ended with its daemon", quoted(id)),
    )
}

impl Sessions {
    fn all(&self) -> MutexGuard<'_, HashMap<String, Arc<Open>>> {
        self.open.lock().expect("no holder panics")
    }

    pub fn count(&self, tenant: &str) -> usize {
        self.all().values().filter(|open| open.tenant == tenant).count()
    }

    /// Gives, each time that it is called, the memory that sessions hold.
    pub fn memory_gauge(&self) -> impl Fn() -> u64 + use<> {
        let budget = self.budget.clone();
        move || budget.held_bytes()
    }
}

impl App {
    pub async fn open_session(
        self: &Arc<Self>,
        caller: Caller,
        request: SessionRequest,
        id: Option<String>,
    ) -> Result<Arc<Open>, Problem> {
        let SessionRequest { language, env, files, limits, policy, user, network } = request;
        let request =
            RunRequest { language, env, files, limits, policy, user, network, ..RunRequest::default() };
        let Submission { caller, mut job, control, .. } = self.prepare(caller, request)?;
        self.runner.check_session(&mut job)?;
        self.stack.admit(&caller, CATEGORY).await?;
        let reservation = self.count_session(&caller).await?;
        let capacity = self.session_capacity();
        let account = self.sessions.budget.open_account(capacity, caller.tenant.name())?;
        let mut cell = Cell::new(job.clone(), control.gate, account);
        cell.live(&self.runner, capacity).await?;
        let open = Arc::new(Open {
            id: id.unwrap_or(control.id),
            job: Job { files: Vec::new(), ..job },
            idle: caller.config.sessions.idle,
            tenant: caller.tenant.name().to_owned(),
            user: caller.user,
            cell: Arc::new(cell.into()),
            closing: self.interrupt.child_token(),
            reservation: Some(reservation).into(),
        });
        if self.node.store.is_shared() {
            let url = caller.config.server.advertise.as_ref().or(self.address.get()).cloned();
            let record = Record::join(open.id.clone(), &Address { node: self.node.id.clone(), url }, &[]);
            let key = address_key(&open.tenant, &open.id);
            // A handle can come again after the daemon that had it died.
            let stale = self.node.store.get(&key).await?.map(|stale| stale.stamp);
            self.node.store.swap(&key, stale.as_deref(), Some((&record, RECORD_LIFE))).await?;
        }
        // Two calls may have started one handle at once.
        let first = self.sessions.all().entry(open.id.clone()).or_insert_with(|| open.clone()).clone();
        if !Arc::ptr_eq(&first, &open) {
            return Ok(first);
        }
        self.record_session(&open, "opened");
        tokio::spawn(self.clone().expire(open.clone()));
        Ok(open)
    }

    fn session_capacity(&self) -> Capacity {
        let (config, host) = (self.live().config.clone(), self.runner.settings());
        // Twice the jobs that may run, since a job's cell lasts a moment longer than the job.
        let cells_for_jobs = 2 * (config.queue.running + config.queue.reserve);
        Capacity {
            bytes: config.sessions.memory_mb.unwrap_or(host.memory_mb / 2) * MIB,
            cells: host.most_cells - cells_for_jobs.min(host.most_cells / 2),
            shared: config.tenants.len() > 1,
        }
    }

    async fn count_session(&self, caller: &Caller) -> Result<Reservation, Problem> {
        let (accounts, expires) =
            (caller.accounts(), self.node.store.now() + RECORD_LIFE.as_micros() as Micros);
        let charges: Vec<_> = accounts
            .iter()
            .map(|account| {
                let limit = account
                    .quota
                    .sessions
                    .or(account.user.is_none().then_some(caller.config.sessions.per_tenant));
                Charge { key: account.key(CATEGORY, ""), amount: 1, limit, expires }
            })
            .collect();
        self.node.reserve(&charges).await?.map_err(|index| {
            let (who, limit) = (accounts[index].describe(), charges[index].limit.unwrap_or(0));
            let detail = format!(
                "sessions is {limit} for {who}, and that many are open; delete one, or wait for one to expire"
            );
            Problem::new(Code::QuotaExceeded, detail)
                .retry_after(caller.config.sessions.idle.min(Duration::from_secs(60)))
        })
    }

    /// `target` is the request's path, for sending the client on to the daemon that has the session.
    pub async fn session(&self, caller: &Caller, id: &str, target: &str) -> Result<Arc<Open>, Problem> {
        let tenant = caller.tenant.name();
        if let Some(open) = self.sessions.all().get(id).filter(|open| open.tenant == tenant) {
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
    pub async fn close_session(&self, open: &Open, step: &str) {
        if self.sessions.all().remove(&open.id).is_none() {
            return;
        }
        open.closing.cancel();
        self.record_session(open, step);
        if self.node.store.is_shared() {
            let (key, stamp) = (address_key(&open.tenant, &open.id), open.id.clone());
            self.node.keep_trying(move |store| {
                let (key, stamp) = (key.clone(), stamp.clone());
                async move { store.swap(&key, Some(&stamp), None).await }
            });
        }
        let reservation = open.reservation.lock().expect("no holder panics").take();
        open.cell.lock().await.close();
        if let Some(reservation) = reservation {
            reservation.settle(Vec::new()).await;
        }
    }

    async fn expire(self: Arc<Self>, open: Arc<Open>) {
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
            self.close_session(&open, "expired").await;
        }
    }

    fn record_session(&self, open: &Open, step: &str) {
        let Open { id, tenant, user, job, .. } = open;
        self.audit.record(&Event::Session {
            id,
            tenant,
            user: user.as_deref(),
            language: &job.language,
            step,
        });
    }
}
