//! What wraps every submission: one tower layer a file, each from a job to its result.
//!
//! [`Idempotency`] comes before them all. It wraps a whole reply, since any POST can carry a key.

mod abuse;
mod allowance;
mod audit;
mod breaker;
mod idempotency;
mod meter;
mod metrics;
mod queue;
mod quota;
mod rate;
mod retry;
mod scheduler;
mod submission;
mod turn;
mod unsent;

pub use breaker::Breakers;
pub use idempotency::{Claim, Idempotency, Key, Operation, Reply};
pub use meter::{Bill, TOKENS, USD, usage};
pub use quota::used;
pub use retry::delays;
pub use submission::{Caller, RateReport, Submission, ToolTerms, Venue};
pub use unsent::Unsent;

use crate::audit::{AuditLog, Event};
use crate::job::{Code, JobResult, Problem};
use crate::runner::Runner;
use crate::store::{Clock, Hold, Node, SteadyClock};
use async_trait::async_trait;
use std::sync::Arc;
use tower::util::BoxCloneSyncService;
use tower::{Layer, ServiceBuilder, ServiceExt, service_fn};

pub type Outcome = Result<JobResult, Problem>;

/// The layers further in.
type Next = BoxCloneSyncService<Arc<Submission>, JobResult, Problem>;

/// One layer's work around the rest.
#[async_trait]
trait Around: Send + Sync + 'static {
    async fn call(&self, submission: Arc<Submission>, next: Next) -> Outcome;
}

fn layer(around: Arc<impl Around>) -> impl Layer<Next, Service = Next> {
    tower::layer::layer_fn(move |next: Next| {
        let around = around.clone();
        Next::new(service_fn(move |submission| {
            let (around, next) = (around.clone(), next.clone());
            async move { around.call(submission, next).await }
        }))
    })
}

/// The one way to a cell.
pub struct Stack {
    service: Next,
    node: Arc<Node>,
    log: Arc<AuditLog>,
    abuse: abuse::Detector,
    pub queue: Arc<queue::Queue>,
    pub breakers: Arc<breaker::Breakers>,
    pub metrics: Arc<metrics::Metrics>,
}

impl Stack {
    pub fn new(
        runner: Arc<Runner>,
        node: Arc<Node>,
        log: Arc<AuditLog>,
        sessions: queue::MemoryGauge,
    ) -> Self {
        let queue = Arc::new(queue::Queue::new(node.clone(), runner.settings().memory_mb, sessions));
        let breakers = Arc::new(breaker::Breakers::new(Arc::new(SteadyClock)));
        let metrics = Arc::new(metrics::Metrics::new());
        let cell = service_fn(move |submission: Arc<Submission>| {
            let runner = runner.clone();
            async move { submission.attempt(&runner).await }
        });
        let service = ServiceBuilder::new()
            .layer(layer(metrics.clone()))
            .layer(layer(Arc::new(audit::Audited(log.clone()))))
            .layer(layer(Arc::new(rate::Rates(node.clone()))))
            .layer(layer(Arc::new(quota::Quotas(node.clone()))))
            .layer(layer(queue.clone()))
            .layer(layer(Arc::new(allowance::Allowance(node.clone()))))
            .layer(layer(Arc::new(retry::Retries)))
            .layer(layer(breakers.clone()))
            .service(Next::new(cell));
        Self { service, node, log, abuse: Default::default(), queue, breakers, metrics }
    }

    /// Notes one call of a caller's, and refuses it if the operator has abuse refused. Like calls hash alike.
    pub fn watch(
        &self,
        caller: &Caller,
        likeness: impl std::hash::Hash,
        injects: bool,
    ) -> Result<(), Problem> {
        let (tenant, user) = (caller.tenant.name(), caller.user.as_deref());
        let seen =
            self.abuse.observe((tenant, user), likeness, injects, &caller.config.abuse, || SteadyClock.now());
        for (kind, is_news) in seen.found {
            self.metrics.abused(kind);
            if is_news {
                self.log.record(&Event::Abuse { tenant, user, kind, refused: seen.refusal.is_some() });
            }
        }
        seen.refusal.map_or(Ok(()), Err)
    }

    /// Admits a request that runs no job: only its rates count.
    pub async fn admit(&self, caller: &Caller, category: &str) -> Result<(), Problem> {
        self.queue.check_open().and_then(|()| self.log.check())?;
        rate::Rates(self.node.clone()).take(caller, category, None).await.1.map(drop)
    }

    /// Takes the rates and quotas of a job that will run later, then has it stored. Whoever runs it, as
    /// `prepaid`, settles `hold`.
    pub async fn prepay(
        &self,
        submission: &Submission,
        hold: &Hold,
        keep: impl Future<Output = Result<(), Problem>>,
    ) -> Result<(), Problem> {
        self.queue.check_open().and_then(|()| self.log.check())?;
        let store = &self.node.store;
        let pay = async {
            let bill = quota::bill(submission, store.now());
            if let Some(index) = store.reserve(hold, &bill.charges).await? {
                return Err(bill.refusal(index));
            }
            let kept = keep.await;
            // A store that did not answer may have taken the job, whose run will then settle.
            if kept.as_ref().is_err_and(|problem| problem.code != Code::StoreDown) {
                store.settle(hold, &[]).await?;
            }
            kept
        };
        rate::Rates(self.node.clone()).around(submission, pay).await
    }

    /// Let it finish, so that what ran is counted. To end the job early, cancel its control.
    pub fn submit(&self, submission: Arc<Submission>) -> impl Future<Output = Outcome> + Send + use<> {
        let outcome = self.service.clone().oneshot(submission.clone());
        async move {
            let started = std::time::Instant::now();
            let outcome = outcome.await;
            submission.ledger().in_stack = started.elapsed();
            outcome
        }
    }
}

#[cfg(test)]
mod testing {
    use super::*;
    use crate::config::Config;
    use crate::document::Document;
    use crate::job::{Job, Limits, Status};

    /// A job of the first tenant in `config`.
    pub fn submission(config: &str, user: Option<&str>) -> Submission {
        let config = Arc::new(Config::parse(Document::new("test", config)).unwrap());
        let tenant = config.tenants.first().cloned().unwrap_or_else(crate::config::Tenant::sole);
        let caller = Caller { config, tenant: Arc::new(tenant), user: user.map(String::from) };
        Submission::new(caller, Job::new("python", "", Limits::DEFAULT), None, Default::default())
    }

    /// Stands in for a cell: each attempt is a fault, or ends with `status` after 5 ms of CPU time.
    pub fn cell(status: Option<Status>) -> Next {
        Next::new(service_fn(move |submission: Arc<Submission>| {
            let mut result = status
                .map(|status| JobResult::unstarted(String::new(), status, ""))
                .ok_or(Problem::fault("broken"));
            result.iter_mut().for_each(|result| result.usage.cpu_ms = Some(5.0));
            submission.ledger().count(&result, Default::default());
            std::future::ready(result)
        }))
    }
}
