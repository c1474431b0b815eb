//! A session that runs between its runs: for a request to its agent, for a process, or because it was opened so.
//!
//! It is then measured about once a second. Its CPU time is charged, and what it did goes to the audit log.

use super::life::FirstInterpreter;
use super::open::{Awake, InUse, OpenSession};
use super::request::BetweenRuns;
use super::service::Sessions;
use super::usage::Charged;
use crate::job::{MIB, Problem};
use crate::layers::Caller;
use crate::runner::{AgentLink, SessionCell};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use wire::protocol::FULL_CPU_WEIGHT;

/// The interval doubles up to the longest while the session uses no CPU time.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(500);
const LONGEST_INTERVAL: Duration = Duration::from_secs(4);
/// While requests wait for the agent, it is asked this often whether it is still alive.
const PING_INTERVAL: Duration = Duration::from_secs(5);
/// Requests that follow each other more closely than this are spared a reading and a charge between them.
const LINGER: Duration = Duration::from_millis(50);
/// What a session may use once its quota is spent, so that its files can still be fetched.
const CPU_PAST_QUOTA: Duration = Duration::from_millis(250);
/// A session is busy if it used more than this part of a core.
const BUSY: f64 = 0.05;
const QUOTA_SPENT: &str = "The session was stopped because its CPU quota was spent";

/// A session's cell, which runs for as long as this exists.
pub struct AwakeCell {
    pub(super) cell: Arc<SessionCell>,
    _in_use: InUse,
}

impl AwakeCell {
    pub(super) fn agent(&self) -> Result<&AgentLink, Problem> {
        self.cell.agent()
    }
}

impl Sessions {
    pub(super) async fn wake(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        first: FirstInterpreter<'_>,
    ) -> Result<AwakeCell, Problem> {
        let _in_use = open.begin_use(true);
        let cell = self.cell_of(caller, open, first).await?;
        let mut awake = open.awake.lock().await;
        if !awake.as_ref().is_some_and(|awake| Arc::ptr_eq(&awake.cell, &cell)) {
            let grant = open.memory.lasting_grant(self.capacity()).await?;
            let woken = awake.insert(Awake {
                cell: cell.clone(),
                grant,
                busy: None,
                measured_at: Instant::now(),
                interval: SHORTEST_INTERVAL,
                pinged_at: Instant::now(),
                found_empty_at: None,
            });
            self.send_limits(open, woken)?;
            open.changed.notify_one();
        }
        Ok(AwakeCell { cell, _in_use })
    }

    /// Measures an awake session if that is due, and lets it be frozen once nothing needs it. Gives when to call
    /// this again.
    pub(super) async fn tend_awake(&self, open: &Arc<OpenSession>) -> Option<Instant> {
        let mut slot = open.awake.lock().await;
        let awake = slot.as_mut()?;
        let cell = awake.cell.clone();
        let has_processes = cell.agent().is_ok_and(AgentLink::has_processes);
        let mut measure_at = awake.measured_at + awake.interval;
        let needed_until = {
            let state = open.state();
            // A cell with no process has nothing to run, and freezing it gives back the memory that it was granted.
            let is_empty = state.uses == 0 && awake.found_empty_at.is_some_and(|at| at > state.last_used);
            let always = state.record.between_runs == BetweenRuns::Run && cell.has_run_code() && !is_empty;
            if always && state.uses == 0 && !has_processes && awake.measured_at < state.last_used + LINGER {
                measure_at = measure_at.min(state.last_used + LINGER);
            }
            if state.waking_uses > 0 || has_processes || always {
                None
            } else {
                Some(state.last_used + LINGER)
            }
        };
        if cell.is_ending() || needed_until.is_some_and(|until| until <= Instant::now()) {
            // If the supervisor cannot be told, the cell is ending.
            let _ = cell.stay_awake(None);
            cell.measure().await;
            open.note_measures(&cell);
            *slot = None;
            drop(slot);
            self.charge_and_enforce(open, &cell, true).await;
            return None;
        }
        if measure_at <= Instant::now() {
            let began = Instant::now();
            let is_measured = cell.measure().await;
            if is_measured && cell.is_empty() {
                awake.found_empty_at = Some(began);
                open.changed.notify_one();
            }
            open.note_measures(&cell);
            let cpu = self.charge_and_enforce(open, &cell, false).await;
            if is_measured {
                open.sample_if_due();
            }
            awake.adapt(cpu, || self.busy_token(&open.tenant));
            let _ = self.send_limits(open, awake);
            awake.ping_if_due(open);
            measure_at = awake.measured_at + awake.interval;
        }
        Some(needed_until.into_iter().fold(measure_at, Instant::min))
    }

    /// As [`Self::charge_spent`], and ends the cell if it has gone on past its quota. Gives the CPU time.
    async fn charge_and_enforce(
        &self,
        open: &OpenSession,
        cell: &Arc<SessionCell>,
        has_stopped: bool,
    ) -> Duration {
        let Charged { cpu, is_quota_spent } = self.charge_spent(open, cell, has_stopped).await;
        // It adds up across freezes, or many short requests would keep the session's code running.
        let is_past_grace = open.state().cpu_past_quota > CPU_PAST_QUOTA;
        if is_quota_spent && is_past_grace && cell.has_run_code() && !cell.is_ending() {
            self.bury_if_current(open, cell, Some(QUOTA_SPENT)).await;
        }
        cpu
    }

    /// All of a tenant's busy sessions together weigh as much as one job, when they compete for a core.
    fn send_limits(&self, open: &OpenSession, awake: &Awake) -> Result<(), Problem> {
        // Beside the sessions', there is the map's own clone and this one.
        let busy = Arc::strong_count(&self.busy_token(&open.tenant)) - 2 + usize::from(awake.busy.is_none());
        let cpu_weight = FULL_CPU_WEIGHT / busy as u64;
        awake
            .cell
            .stay_awake(Some(wire::protocol::Awake { memory_mb: awake.grant.bytes() / MIB, cpu_weight }))
    }

    fn busy_token(&self, tenant: &str) -> Arc<()> {
        self.local.busy.lock().expect("no holder panics").entry(tenant.to_owned()).or_default().clone()
    }
}

impl Awake {
    /// A request that the agent has taken up would wait for ever, if the session's code then stopped the agent.
    fn ping_if_due(&mut self, open: &Arc<OpenSession>) {
        if open.state().waking_uses == 0 || self.pinged_at.elapsed() < PING_INTERVAL {
            return;
        }
        self.pinged_at = Instant::now();
        let awake = AwakeCell { cell: self.cell.clone(), _in_use: open.begin_use(true) };
        tokio::spawn(async move {
            if let Ok(agent) = awake.agent() {
                agent.check_alive().await;
            }
        });
    }

    /// `cpu` is what it has used since it was last measured.
    fn adapt(&mut self, cpu: Duration, busy_token: impl FnOnce() -> Arc<()>) {
        let is_busy = cpu.div_duration_f64(self.measured_at.elapsed()) > BUSY;
        self.busy = if is_busy { Some(busy_token()) } else { None };
        self.interval =
            if cpu.is_zero() { LONGEST_INTERVAL.min(2 * self.interval) } else { SHORTEST_INTERVAL };
        self.measured_at = Instant::now();
    }
}
