//! A job on its way through the layers: its admission, and how to execute it.

use super::admission::{Admission, Cost};
use super::caller::Caller;
use super::repeat;
use super::report::Subject;
use crate::config::RUN_CATEGORY;
use crate::grading::Grader;
use crate::job::{Code, Job, JobResult, Limits, Problem, RetryChoice};
use crate::runner::{Control, Runner};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A job's result, or why it has none.
pub type JobOutcome = Result<JobResult, Problem>;

/// Runs one attempt of a job. By default that is in a fresh cell.
#[async_trait::async_trait]
pub trait Executor: Send + Sync {
    /// Whether a run can change something that outlasts it, as one in a session does.
    fn keeps_state(&self) -> bool {
        false
    }

    /// Called before each attempt. False means that the job was cancelled meanwhile.
    async fn before_attempt(&self) -> Result<bool, Problem> {
        Ok(true)
    }

    async fn run(&self, runner: &Runner, job: &Job, control: &Control) -> JobOutcome {
        runner.run(job, control).await
    }
}

struct FreshCell;

impl Executor for FreshCell {}

pub struct Submission {
    pub admission: Admission,
    pub job: Job,
    pub control: Control,
    pub executor: Arc<dyn Executor>,
    grader: Option<Grader>,
    /// The id of the session that it runs in.
    pub session: Option<String>,
    /// The endings after which the request asks for another attempt.
    pub(super) retry: Option<RetryChoice>,
    pub(super) most_attempts: u64,
    /// How many runs make one attempt.
    repeats: u64,
}

impl Submission {
    pub fn new(caller: Caller, job: Job, retry: Option<RetryChoice>, control: Control) -> Self {
        let mut most_attempts = caller.config.retry.attempts;
        if let Some(asked) = retry.as_ref().and_then(|retry| retry.attempts) {
            most_attempts = most_attempts.min(asked.get());
        }
        // An attempt that ends in a sandbox fault is free, so only retries that were asked for are reserved.
        let runs = if retry.is_some() { most_attempts } else { 1 };
        let admission =
            Admission::new(caller, RUN_CATEGORY, Cost { runs, cpu_ms_each_run: job.limits.cpu_ms });
        let executor = Arc::new(FreshCell);
        Self {
            admission,
            job,
            control,
            executor,
            grader: None,
            session: None,
            retry,
            most_attempts,
            repeats: 1,
        }
    }

    /// Has the job run `runs` times, each in a fresh cell. Each run counts towards quotas.
    pub fn repeat(&mut self, runs: u64) {
        self.repeats = runs.max(1);
        self.admission.cost.runs *= self.repeats;
    }

    /// A checker's CPU time is reserved with the job's, or neither if one has no limit.
    pub fn grade_with(&mut self, grader: Grader) {
        if let Some(checker) = grader.checker() {
            let reserved = &mut self.admission.cost.cpu_ms_each_run;
            *reserved = reserved.zip(checker.limits.cpu_ms).map(|(job, checker)| job.saturating_add(checker));
        }
        self.grader = Some(grader);
    }

    pub fn is_graded(&self) -> bool {
        self.grader.is_some()
    }

    /// The most that it holds at once. A checker runs after the job, in the same place in the queue.
    pub(super) fn peak_limits(&self) -> Limits {
        match self.grader.as_ref().and_then(Grader::checker) {
            Some(checker) => self.job.limits.widened(checker.limits),
            None => self.job.limits,
        }
    }

    /// Whether the job can change anything that outlasts it. If so, no fault or crash makes it run twice.
    pub fn has_effects(&self) -> bool {
        let mut writable = self.admission.caller.config.volumes.iter().filter(|volume| volume.writable);
        !self.job.network.is_empty()
            || self.executor.keeps_state()
            || writable.any(|volume| self.job.volumes.iter().any(|name| name == volume.name()))
    }

    pub(super) fn subject(&self) -> Subject<'_> {
        Subject {
            admission: &self.admission,
            control: &self.control,
            language: &self.job.language,
            code: &self.job.code,
            policy: &self.job.policy,
            environment: self.job.environment_name(),
            volumes: &self.job.volumes,
        }
    }

    pub(super) async fn attempt(&self, runner: &Runner) -> JobOutcome {
        self.admission.progress.note_start();
        if !self.executor.before_attempt().await? {
            return Ok(JobResult::cancelled(self.control.id.clone()));
        }
        repeat::around(self.repeats, || self.run_once(runner)).await
    }

    async fn run_once(&self, runner: &Runner) -> JobOutcome {
        let started = Instant::now();
        let mut outcome = self.executor.run(runner, &self.job, &self.control).await;
        if let (Some(grader), Ok(result)) = (&self.grader, &mut outcome) {
            grader.grade(runner, &self.job, &self.control, result).await;
        }
        self.count_attempt(&outcome, started.elapsed());
        outcome
    }

    pub(super) fn count_attempt(&self, outcome: &JobOutcome, took: Duration) {
        match outcome {
            Ok(result) => {
                self.admission.ledger().count_run(took, result.charged_cpu_ms(), result.charged_wall_ms())
            }
            Err(problem) if problem.code == Code::SandboxFault => self.admission.ledger().count_fault(took),
            // A job that was refused a cell has not been attempted.
            Err(_) => {}
        }
    }
}
