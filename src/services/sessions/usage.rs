//! Charges and audits what a session uses outside its runs.

use super::open::OpenSession;
use super::service::Sessions;
use crate::audit::Event;
use crate::job::{Denied, Network, Usage};
use crate::runner::{EgressProxy, SessionCell};
use crate::store::Amounts;
use std::time::Duration;

/// CPU time alone is audited when this much has added up: while the session goes on, and when it stops.
const AUDITED_CPU_MS: f64 = 10_000.0;
const AUDITED_AT_STOP_MS: f64 = 100.0;

pub(super) struct Charged {
    pub cpu: Duration,
    pub is_quota_spent: bool,
}

impl Sessions {
    /// Charges and audits what the cell has used outside runs.
    pub(super) async fn charge_spent(
        &self,
        open: &OpenSession,
        cell: &SessionCell,
        has_stopped: bool,
    ) -> Charged {
        let spent = cell.take_spent();
        self.tally
            .add(&open.tenant, Amounts { cpu_micros: spent.cpu.as_micros() as u64, ..Amounts::default() });
        // A run's connections are in its own result.
        let network = if cell.is_in_run() { Network::default() } else { open.proxy.take_report() };
        let has_acted = !spent.denied.is_empty() || has_visits(&network);
        let (to_audit, to_charge) = {
            let mut state = open.state();
            let cpu_ms = Usage::ms(spent.cpu);
            state.usage.cpu_ms += cpu_ms;
            state.unaudited_cpu_ms += cpu_ms;
            state.uncharged_cpu_ms += cpu_ms;
            let is_due =
                state.unaudited_cpu_ms >= if has_stopped { AUDITED_AT_STOP_MS } else { AUDITED_CPU_MS };
            let to_audit =
                if has_acted || is_due { std::mem::take(&mut state.unaudited_cpu_ms) } else { 0.0 };
            let to_charge = state.uncharged_cpu_ms.floor();
            state.uncharged_cpu_ms -= to_charge;
            (to_audit, to_charge)
        };
        self.record_usage(open, to_audit, &spent.denied, &network);
        if to_charge == 0.0 {
            return Charged { cpu: spent.cpu, is_quota_spent: false };
        }
        let is_quota_spent = match self.owner(open) {
            Some(owner) => self.admitter.charge_cpu(&owner, to_charge as u64).await,
            // A tenant that has been removed or suspended has no quota left.
            None => Ok(true),
        };
        let mut state = open.state();
        match is_quota_spent {
            Ok(true) => state.cpu_past_quota += spent.cpu,
            Ok(false) => state.cpu_past_quota = Duration::ZERO,
            // The store is down, so it is charged later.
            Err(_) => state.uncharged_cpu_ms += to_charge,
        }
        Charged { cpu: spent.cpu, is_quota_spent: is_quota_spent.unwrap_or(false) }
    }

    pub(super) fn record_usage(&self, open: &OpenSession, cpu_ms: f64, denied: &[Denied], network: &Network) {
        open.state().usage.add(denied, network);
        if cpu_ms == 0.0 && denied.is_empty() && !has_visits(network) {
            return;
        }
        let policy = open.state().record.policy.clone();
        self.audit.record(&Event::SessionUsage {
            id: &open.id,
            tenant: &open.tenant,
            user: open.user.as_deref(),
            policy: &policy,
            denied,
            network: if has_visits(network) { Some(network) } else { None },
            cpu_ms,
        });
    }
}

fn has_visits(network: &Network) -> bool {
    !network.reached.is_empty() || !network.refused.is_empty()
}
