//! One session that this daemon has, running or paused.

use super::budget::Account;
use super::disks::DiskClaim;
use super::history::History;
use super::memory::{Grant, Memory};
use super::proxy::SessionProxy;
use super::record::{SessionRecord, now_ms};
use super::request::{BetweenRuns, Labels, OnIdle, Storage};
use crate::agent::protocol::ProcessInfo;
use crate::disk::DiskKind;
use crate::job::{Code, Denied, Destination, Isolation, Limits, Network, Problem, quoted};
use crate::runner::SessionCell;
use crate::store::Reservation;
use crate::usage::Stopwatch;
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::fs::File;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// How many different calls, and destinations, its totals name.
const MOST_LISTED: usize = 100;

pub struct OpenSession {
    pub id: String,
    pub(super) tenant: String,
    pub(super) user: Option<String>,
    pub(super) memory: Arc<Memory>,
    pub(super) proxy: Arc<SessionProxy>,
    /// Cancelled when the session is deleted, or the daemon stops.
    pub(super) closing: CancellationToken,
    /// Wakes its keeper.
    pub(super) changed: Notify,

    // Whoever holds several of these locks took them in this order.
    /// For each run and each fork. The lock is fair, so they keep their order.
    turn: Arc<tokio::sync::Mutex<()>>,
    pub(super) awake: tokio::sync::Mutex<Option<Awake>>,
    /// While it gets a cell or loses one, and while its record is changed.
    pub(super) life: tokio::sync::Mutex<Life>,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct Life {
    /// The folder of each of its cell's volumes, and whether it is writable, as they were when the cell started.
    pub volumes: Vec<(std::path::PathBuf, bool)>,
    /// The files of a session in memory, while it has no cell.
    pub snapshot: Option<File>,
    /// Its cell's place among those that sessions may have.
    pub cell_account: Option<Account>,
    pub disk_claim: Option<DiskClaim>,
    /// For its tenant's usage: one runs while it has a cell, and the other while it has a disk.
    pub cell_time: Option<Stopwatch>,
    pub disk_time: Option<Stopwatch>,
    /// Its place among its tenant's open sessions.
    pub reservation: Option<Reservation>,
}

pub(super) struct State {
    pub record: SessionRecord,
    pub cell: Option<Arc<SessionCell>>,
    /// Requests under way, and how many of them need it to run.
    pub uses: usize,
    pub waking_uses: usize,
    pub last_used: Instant,
    /// Why its last cell ended, until a run has said so.
    pub unreported_loss: Option<Loss>,
    /// The same, until any reply has.
    pub has_unannounced_loss: bool,
    /// By language and context, how many runs have left variables that the client expects to find.
    pub context_runs: BTreeMap<(String, String), u64>,
    /// Processes that were killed with its last cell.
    pub lost_processes: Vec<ProcessInfo>,
    pub usage: SessionUsage,
    pub history: History,
    /// Parts of what it has used between runs.
    pub uncharged_cpu_ms: f64,
    pub unaudited_cpu_ms: f64,
    /// What it has used between runs since its quota was spent.
    pub cpu_past_quota: Duration,
    /// Uploads under way: how many have begun, and the bytes that have been charged for those not finished.
    pub uploads_begun: u64,
    pub unfinished_upload_bytes: u64,
}

/// While it is not frozen between runs.
pub(super) struct Awake {
    pub cell: Arc<SessionCell>,
    pub grant: Grant,
    /// While it is busy, a clone of its tenant's token.
    pub busy: Option<Arc<()>>,
    pub measured_at: Instant,
    pub interval: Duration,
    pub pinged_at: Instant,
    /// When a measurement last began that found none of the session's own processes.
    pub found_empty_at: Option<Instant>,
}

#[derive(Clone)]
pub(super) struct Loss {
    /// The start of a sentence, such as "The session was paused".
    pub cause: &'static str,
    pub has_all_files: bool,
}

#[derive(Clone, Default, Serialize, JsonSchema)]
pub struct SessionUsage {
    /// Of its runs and between them, since this daemon started.
    pub cpu_ms: f64,
    /// As last measured. Files in memory count.
    pub memory_bytes: u64,
    /// As last measured. Null for a disk with no hard limit, and for one that has not been mounted since the start.
    pub disk_bytes: Option<u64>,
    /// The system calls that were refused between runs, and the connections of that time.
    pub denied: Vec<Denied>,
    pub network: Network,
}

#[derive(Clone, Copy, PartialEq, Serialize, serde::Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SessionState {
    Running,
    Paused,
}

#[derive(Serialize, JsonSchema)]
pub struct SessionView {
    pub id: String,
    /// The handle by which tools know it, if they opened it.
    name: Option<String>,
    user: Option<String>,
    pub state: SessionState,
    /// The default for its runs.
    language: String,
    policy: String,
    /// Null for the host's interpreters.
    environment: Option<String>,
    volumes: Vec<String>,
    storage: Storage,
    between_runs: BetweenRuns,
    /// After this long without a request, `on_idle` applies.
    idle_ms: u64,
    on_idle: OnIdle,
    /// When `on_deadline` applies, whatever the session is doing.
    deadline_at: Option<String>,
    on_deadline: OnIdle,
    /// Null for `sessions.keep_paused`.
    keep_paused_ms: Option<u64>,
    labels: Labels,
    limits: Limits,
    network: AllowedNetwork,
    usage: SessionUsage,
    /// Null while it has no cell.
    isolation: Option<Isolation>,
    pub created_at: String,
    /// When it is paused or deleted, if no request comes first.
    expires_at: String,
}

#[derive(Serialize, JsonSchema)]
struct AllowedNetwork {
    allow: Vec<Destination>,
}

/// A request under way. The session is not idle until this is dropped.
pub struct InUse {
    open: Arc<OpenSession>,
    is_waking: bool,
}

impl OpenSession {
    pub(super) fn new(
        record: SessionRecord,
        memory: Arc<Memory>,
        proxy: SessionProxy,
        closing: CancellationToken,
        life: Life,
    ) -> Arc<Self> {
        Arc::new(Self {
            id: record.id.clone(),
            tenant: record.tenant.clone(),
            user: record.user.clone(),
            memory,
            proxy: Arc::new(proxy),
            closing,
            changed: Notify::new(),
            turn: Arc::default(),
            awake: None.into(),
            life: life.into(),
            state: Mutex::new(State {
                record,
                cell: None,
                uses: 0,
                waking_uses: 0,
                last_used: Instant::now(),
                unreported_loss: None,
                has_unannounced_loss: false,
                context_runs: BTreeMap::new(),
                lost_processes: Vec::new(),
                usage: SessionUsage::default(),
                history: History::default(),
                uncharged_cpu_ms: 0.0,
                unaudited_cpu_ms: 0.0,
                cpu_past_quota: Duration::ZERO,
                uploads_begun: 0,
                unfinished_upload_bytes: 0,
            }),
        })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }

    pub(super) fn record(&self) -> SessionRecord {
        self.state().record.clone()
    }

    /// It may be ending.
    pub(super) fn cell(&self) -> Option<Arc<SessionCell>> {
        self.state().cell.clone()
    }

    /// Waits for its earlier runs. Later ones wait until the guard is dropped.
    pub async fn take_turn(&self) -> tokio::sync::OwnedMutexGuard<()> {
        self.turn.clone().lock_owned().await
    }

    /// Whether it was deleted, or the daemon is stopping.
    pub fn is_closed(&self) -> bool {
        self.closing.is_cancelled()
    }

    pub async fn until_closed(&self) {
        self.closing.cancelled().await;
    }

    pub fn tenant(&self) -> &str {
        &self.tenant
    }

    /// Signs links to its ports.
    pub fn secret(&self) -> String {
        self.state().record.secret.clone()
    }

    pub(super) fn is_on_disk(&self) -> bool {
        self.state().record.disk.is_some()
    }

    /// True once after each loss of its processes and variables, when it has a new cell.
    pub fn announce_loss(&self) -> bool {
        let mut state = self.state();
        state.cell.is_some() && std::mem::take(&mut state.has_unannounced_loss)
    }

    pub(super) fn begin_use(self: &Arc<Self>, is_waking: bool) -> InUse {
        let mut state = self.state();
        state.uses += 1;
        state.waking_uses += usize::from(is_waking);
        self.changed.notify_one();
        InUse { open: self.clone(), is_waking }
    }

    /// Takes in what the cell last measured.
    pub(super) fn note_measures(&self, cell: &SessionCell) {
        let mut state = self.state();
        if cell.is_ending() {
            return;
        }
        self.memory.note_cell(cell.cgroup_bytes());
        let Some(disk) = cell.disk() else { return };
        match state.record.disk {
            Some(DiskKind::Folder) => return,
            Some(DiskKind::Image) => {}
            None => self.memory.limit_files_to(disk.used_bytes + state.unfinished_upload_bytes),
        }
        state.usage.disk_bytes = Some(disk.used_bytes);
    }

    pub(super) fn view(&self, keep_paused: Duration) -> SessionView {
        let state = self.state();
        let record = state.record.clone();
        let expires_at = match record.paused_at {
            Some(paused_at) => record.kept_until(paused_at, keep_paused),
            None if state.uses > 0 => now_ms() + record.idle_ms as i64,
            None => now_ms() + record.idle_ms as i64 - state.last_used.elapsed().as_millis() as i64,
        };
        let expires_at = expires_at.min(record.deadline_at.unwrap_or(i64::MAX));
        SessionView {
            id: record.id,
            name: record.name,
            user: record.user,
            state: if record.paused_at.is_some() { SessionState::Paused } else { SessionState::Running },
            language: record.language,
            policy: record.policy,
            environment: record.environment.map(|environment| environment.name),
            volumes: record.volumes,
            storage: if record.disk.is_some() { Storage::Disk } else { Storage::Memory },
            between_runs: record.between_runs,
            idle_ms: record.idle_ms,
            on_idle: record.on_idle,
            deadline_at: record.deadline_at.map(as_date),
            on_deadline: record.on_deadline.unwrap_or_default(),
            keep_paused_ms: record.keep_paused_ms,
            labels: record.labels,
            limits: record.limits,
            network: AllowedNetwork { allow: record.network },
            usage: SessionUsage { memory_bytes: self.memory.held_bytes(), ..state.usage.clone() },
            isolation: state.cell.as_ref().map(|cell| cell.isolation.clone()),
            created_at: as_date(record.created_at),
            expires_at: as_date(expires_at),
        }
    }
}

impl SessionUsage {
    pub(super) fn add(&mut self, denied: &[Denied], network: &Network) {
        for Denied { syscall, count } in denied {
            match self.denied.iter().position(|known| known.syscall == *syscall) {
                Some(index) => self.denied[index].count = self.denied[index].count.saturating_add(*count),
                None if self.denied.len() < MOST_LISTED => {
                    self.denied.push(Denied { syscall: syscall.clone(), count: *count })
                }
                None => {}
            }
        }
        self.network.bytes += network.bytes;
        for (known, new) in
            [(&mut self.network.reached, &network.reached), (&mut self.network.refused, &network.refused)]
        {
            for visit in new {
                match known.iter().position(|known| known.destination == visit.destination) {
                    Some(index) => known[index].count = known[index].count.saturating_add(visit.count),
                    None if known.len() < MOST_LISTED => known.push(visit.clone()),
                    None => {}
                }
            }
        }
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        let mut state = self.open.state();
        state.uses -= 1;
        state.waking_uses -= usize::from(self.is_waking);
        state.last_used = Instant::now();
        self.open.changed.notify_one();
    }
}

/// Always of one length, so that dates sort as text.
pub fn as_date(milliseconds: i64) -> String {
    format!("{:.3}", jiff::Timestamp::from_millisecond(milliseconds).unwrap_or_default())
}

/// The refusal for a session that does not exist.
pub(super) fn gone(id: &str) -> Problem {
    Problem::new(
        Code::NotFound,
        format!("no session is {}; it may have expired, or ended with its daemon", quoted(id)),
    )
}
