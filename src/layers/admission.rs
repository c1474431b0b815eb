//! What admission knows of a piece of work: who asks, under which category, and at what cost.
//!
//! Nothing here says what the work is, so a job and a tool's HTTP request are admitted alike.

use super::caller::Caller;
use super::progress::{EndedBy, Progress};
use crate::config::RateRule;
use crate::config::units::MicroUsd;
use crate::job::Problem;
use crate::store::{RateState, Reservation};
use futures_util::future::BoxFuture;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

/// The layers further in, and the work itself. Nothing happens until it is awaited.
pub type Next<'a, T> = BoxFuture<'a, Result<T, Problem>>;

pub struct Admission {
    pub caller: Caller,
    /// Selects the rate limits that apply.
    pub category: String,
    pub cost: Cost,
    /// The declared tool that the work is a call of.
    pub tool: Option<ToolTerms>,
    pub progress: Arc<Progress>,
    ledger: Mutex<Ledger>,
}

/// The most that the work may use, which is reserved from its quotas before it runs.
#[derive(Clone, Copy)]
pub struct Cost {
    pub runs: u64,
    /// `None` if the work has no CPU limit.
    pub cpu_ms_each_run: Option<u64>,
}

impl Cost {
    pub const ONE_RUN: Self = Self { runs: 1, cpu_ms_each_run: None };
}

pub struct ToolTerms {
    pub name: String,
    /// Charged only for a call that succeeds.
    pub price: MicroUsd,
    /// The tool's own rate limit, which applies beside those of its category.
    pub rate: Option<RateRule>,
}

/// What the work has used so far. Inner layers write it, and outer layers read it.
#[derive(Default)]
pub struct Ledger {
    /// What is reserved from the quotas, until it is settled.
    pub(super) reservation: Option<Reservation>,
    pub rates: Vec<RateReport>,
    /// Includes attempts that ended in a sandbox fault.
    pub attempts: u32,
    /// Attempts that gave a result.
    pub runs: u64,
    pub cpu_ms: f64,
    pub wall_ms: f64,
    pub queued: Duration,
    pub executing: Duration,
    /// From entering the outermost layer to leaving it.
    pub total: Duration,
}

/// The state of one rate limit, for the `RateLimit` headers.
#[derive(Clone)]
pub struct RateReport {
    pub name: String,
    pub quota: u64,
    pub window: Duration,
    pub state: RateState,
}

/// What the layers tell a client beside its result.
#[derive(Clone)]
pub struct Receipt {
    pub rates: Vec<RateReport>,
    /// The time spent in the layers and not in the work itself.
    pub overhead: Duration,
    pub ended_by: Option<EndedBy>,
}

impl Admission {
    pub fn new(caller: Caller, category: &str, cost: Cost) -> Self {
        Self {
            caller,
            category: category.to_owned(),
            cost,
            tool: None,
            progress: Arc::default(),
            ledger: Mutex::default(),
        }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().expect("no holder panics")
    }

    pub fn receipt(&self) -> Receipt {
        let ledger = self.ledger();
        Receipt {
            rates: ledger.rates.clone(),
            overhead: ledger.total.saturating_sub(ledger.executing),
            ended_by: self.progress.ended_by(),
        }
    }
}

impl Ledger {
    pub(super) fn count_fault(&mut self, took: Duration) {
        self.attempts += 1;
        self.executing += took;
    }

    pub(super) fn count_run(&mut self, took: Duration, cpu_ms: f64, wall_ms: f64) {
        self.attempts += 1;
        self.runs += 1;
        self.executing += took;
        self.cpu_ms += cpu_ms;
        self.wall_ms += wall_ms;
    }
}
