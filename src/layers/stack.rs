//! The order of the layers. From the outside in:
//!
//! | Layer | A job | A prepaid job | A task |
//! |---|---|---|---|
//! | Metrics and usage, then the audit log | yes | yes | yes |
//! | Admission: rates, then quotas | yes | when it was stored | yes |
//! | The queue, then the CPU quota again | yes | yes | unless it is in a session |
//! | Execution: retries, then the breaker | yes | yes | no |
//!
//! No method here is cancel-safe: dropping its future leaves what ran uncounted. To end work early, cancel its
//! `Control`.

use super::admission::Next;
use super::admitter::Admitter;
use super::breaker::Breakers;
use super::metrics::Metrics;
use super::queue::Queue;
use super::report::{Reportable, Subject};
use super::submission::{JobOutcome, Submission};
use super::task::{Task, TaskKind, TaskResult, TaskWork};
use super::{allowance, audit, quota, retry};
use crate::audit::AuditLog;
use crate::job::{JobResult, Problem, Status, Usage};
use crate::runner::Runner;
use crate::store::Node;
use crate::usage::Tally;
use futures_util::FutureExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub struct Stack {
    pub metrics: Arc<Metrics>,
    pub audit: Arc<AuditLog>,
    pub admitter: Arc<Admitter>,
    pub queue: Arc<Queue>,
    pub breakers: Arc<Breakers>,
    pub node: Arc<Node>,
    pub runner: Arc<Runner>,
    pub tally: Arc<Tally>,
}

impl Stack {
    pub async fn run_job(&self, submission: &Submission) -> JobOutcome {
        self.admit_and_record(&submission.subject(), self.queue_job(submission)).await
    }

    /// Runs a job that [`Admitter::prepay`] admitted, after it has waited `in_backlog` in the store.
    pub async fn run_prepaid_job(&self, submission: &Submission, in_backlog: Duration) -> JobOutcome {
        let subject = submission.subject();
        let mut outcome = audit::around(&self.audit, &subject, self.queue_job(submission)).await;
        self.count_usage(&subject, &outcome);
        self.metrics.count_faults(&subject);
        if let Ok(result) = &mut outcome {
            result.usage.queue_ms += Usage::ms(in_backlog);
            // A job that never started is reported by the daemon that stores its result.
            if result.status == Status::Cancelled && submission.admission.ledger().attempts == 0 {
                return outcome;
            }
        }
        self.metrics.record(&subject, &outcome);
        outcome
    }

    pub async fn run_task<T: Send, E: Send>(
        &self,
        task: &Task,
        work: TaskWork<T, E>,
    ) -> Result<TaskResult<T, E>, Problem> {
        let execute = async {
            if task.kind == TaskKind::InSession {
                self.queue.check_open()?;
                return Ok(task.execute(work).await);
            }
            let checked = async {
                allowance::check(&self.node, &task.admission).await?;
                Ok(task.execute(work).await)
            };
            let result = self.queue.around_task(&task.admission, &task.control, checked.boxed()).await?;
            Ok(result.unwrap_or_else(TaskResult::cancelled_in_queue))
        };
        self.admit_and_record(&task.subject(), execute.boxed()).await
    }

    /// The layers that every kind of work passes.
    async fn admit_and_record<T: Reportable + Send>(
        &self,
        subject: &Subject<'_>,
        next: Next<'_, T>,
    ) -> Result<T, Problem> {
        let started = Instant::now();
        let next = self.admitter.around(subject.admission, next).boxed();
        let outcome = audit::around(&self.audit, subject, next).await;
        self.count_usage(subject, &outcome);
        self.metrics.count_faults(subject);
        self.metrics.record(subject, &outcome);
        subject.admission.ledger().total = started.elapsed();
        outcome
    }

    fn count_usage<T: Reportable>(&self, subject: &Subject<'_>, outcome: &Result<T, Problem>) {
        let admission = subject.admission;
        self.tally.add(admission.caller.tenant.name(), quota::amounts_used(admission, outcome));
    }

    fn queue_job<'a>(&'a self, submission: &'a Submission) -> Next<'a, JobResult> {
        self.queue.around_job(submission, move || self.execute_job(submission).boxed()).boxed()
    }

    async fn execute_job(&self, submission: &Submission) -> JobOutcome {
        allowance::check(&self.node, &submission.admission).await?;
        let attempt = || self.breakers.around(submission, submission.attempt(&self.runner).boxed()).boxed();
        let outcome = retry::around(submission, attempt).await;
        // Settle before the job gives up its place in the queue. Otherwise the next job's CPU check could reach
        // the store first, and pass on a quota that is already spent.
        if let Ok(result) = &outcome
            && quota::limits_cpu(&submission.admission)
        {
            quota::settle(&submission.admission, result.status == Status::Ok).await;
        }
        outcome
    }
}
