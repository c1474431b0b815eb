//! A job on its way through the layers, with who sent it and what has come of it so far.

use super::Outcome;
use crate::config::{Config, Quota, RUN_CATEGORY, RateRule, Tenant};
use crate::job::{Code, Job, JobResult, Limits, Problem, RetryChoice};
use crate::runner::{Control, Runner};
use crate::store::RateState;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

#[derive(Clone)]
pub struct Caller {
    /// As it was when the request arrived, whatever is reloaded meanwhile.
    pub config: Arc<Config>,
    pub tenant: Arc<Tenant>,
    pub user: Option<String>,
}

/// The tenant, or one of its users, as something that has a quota.
pub struct Account<'a> {
    pub tenant: &'a str,
    pub user: Option<&'a str>,
    pub quota: &'a Quota,
}

impl Caller {
    pub fn may(&self, permission: &str) -> bool {
        self.config.roles.allow(&self.tenant, permission)
    }

    pub fn require(&self, permission: &str) -> Result<(), Problem> {
        let role = crate::job::name_of(&self.tenant.role);
        let refusal = || {
            Problem::new(
                Code::Forbidden,
                format!("this tenant, a {role}, lacks the permission {permission:?}"),
            )
        };
        self.may(permission).then_some(()).ok_or_else(refusal)
    }

    pub fn ceilings(&self) -> Limits {
        self.tenant.ceilings(self.config.ceilings())
    }

    /// The user's first, where there is one.
    pub fn accounts(&self) -> Vec<Account<'_>> {
        let tenant = self.tenant.name();
        let user = self.user.as_deref().map(|user| Account {
            tenant,
            user: Some(user),
            quota: &self.tenant.user_quota,
        });
        user.into_iter().chain([Account { tenant, user: None, quota: &self.tenant.quota }]).collect()
    }
}

impl Account<'_> {
    /// As JSON, so that no name can pass for another.
    pub fn key(&self, meter: &str, period: &str) -> String {
        serde_json::json!([meter, period, self.tenant, self.user]).to_string()
    }

    pub fn describe(&self) -> String {
        self.user
            .map_or_else(|| "this tenant".to_owned(), |user| format!("user {}", crate::job::quoted(user)))
    }
}

/// Where a job runs, if not simply in a fresh cell.
#[async_trait::async_trait]
pub trait Venue: Send + Sync {
    /// Called before each attempt. False means that the job was cancelled meanwhile.
    async fn enter(&self) -> Result<bool, Problem> {
        Ok(true)
    }

    async fn run(&self, runner: &Runner, job: &Job, control: &Control) -> Outcome {
        runner.run(job, control).await
    }
}

struct FreshCell;

impl Venue for FreshCell {}

pub struct ToolTerms {
    pub name: String,
    /// Of a call that succeeds.
    pub cost: crate::config::units::MicroUsd,
    /// Beside those of its category.
    pub rate: Option<RateRule>,
}

pub struct Submission {
    pub caller: Caller,
    pub category: String,
    pub job: Job,
    pub retry: Option<RetryChoice>,
    pub control: Control,
    pub venue: Arc<dyn Venue>,
    /// Whether it can change anything that outlasts it. If so, no fault makes it run twice.
    pub has_effects: bool,
    /// The declared tool that it is a call of.
    pub tool: Option<ToolTerms>,
    /// False for work that needs no room on the host, and already holds its turn in a session.
    pub queues: bool,
    /// Its rates and quotas were taken when it was queued.
    pub prepaid: bool,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
pub struct Ledger {
    pub rates: Vec<RateReport>,
    /// Sandbox faults included.
    pub attempts: u32,
    /// Attempts in which the job ran.
    pub runs: u64,
    pub cpu_ms: f64,
    /// How long a job of `/v1/jobs` was in the store before it came to the layers.
    pub in_backlog: Duration,
    pub queued: Duration,
    pub in_cells: Duration,
    pub in_stack: Duration,
}

/// One rate, for the `RateLimit` headers.
pub struct RateReport {
    pub name: String,
    pub quota: u64,
    pub window: Duration,
    pub state: RateState,
}

impl Ledger {
    pub(super) fn count(&mut self, outcome: &Outcome, took: Duration) {
        // A job that was refused a cell has not been tried.
        if outcome.as_ref().is_err_and(|problem| problem.code != Code::SandboxFault) {
            return;
        }
        self.attempts += 1;
        self.in_cells += took;
        if let Ok(result) = outcome {
            self.runs += 1;
            // Without a CPU controller, wall time is the nearest measure.
            let compiler =
                result.compile.iter().filter(|compile| !compile.reused).map(|compile| compile.usage);
            self.cpu_ms += compiler
                .chain([result.usage])
                .map(|usage| usage.cpu_ms.unwrap_or(usage.wall_ms))
                .sum::<f64>();
        }
    }
}

impl Submission {
    pub fn new(caller: Caller, job: Job, retry: Option<RetryChoice>, control: Control) -> Self {
        Self {
            has_effects: !job.network.is_empty(),
            caller,
            category: RUN_CATEGORY.into(),
            job,
            retry,
            control,
            venue: Arc::new(FreshCell),
            tool: None,
            queues: true,
            prepaid: false,
            ledger: Mutex::default(),
        }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().expect("no holder panics")
    }

    pub(super) fn most_attempts(&self) -> u64 {
        let allowed = self.caller.config.retry.attempts;
        self.retry.as_ref().and_then(|retry| retry.attempts).map_or(allowed, |asked| allowed.min(asked.get()))
    }

    pub(super) async fn attempt(&self, runner: &Runner) -> Outcome {
        if !self.venue.enter().await? {
            return Ok(JobResult::cancelled(self.control.id.clone()));
        }
        let started = Instant::now();
        let outcome = self.venue.run(runner, &self.job, &self.control).await;
        self.ledger().count(&outcome, started.elapsed());
        outcome
    }
}
