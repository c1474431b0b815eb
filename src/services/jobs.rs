//! Checks requests for jobs, and sends them through the layers.

use super::active_jobs::{ActiveJob, ActiveJobs};
use super::environments::check_may_mount;
use super::network::egress_proxy;
use super::shutdown::Shutdown;
use crate::grading::Grader;
use crate::job::{
    CheckerRequest, Code, DEFAULT_POLICY, Job, Problem, ReturnFiles, RunRequest, Status, random_hex,
};
use crate::layers::{
    AbuseMonitor, Caller, JobOutcome, Stack, Submission, Task, TaskKind, TaskResult, TaskWork,
};
use crate::runner::{Control, Runner};
use crate::trace;
use std::sync::Arc;
use std::time::Duration;
use toml::Spanned;

pub struct Jobs {
    pub runner: Arc<Runner>,
    pub stack: Arc<Stack>,
    pub abuse: Arc<AbuseMonitor>,
    pub shutdown: Arc<Shutdown>,
    pub active: Arc<ActiveJobs>,
}

impl Jobs {
    /// Checks a request against its caller's ceilings, languages, policies and egress list.
    pub fn prepare(&self, caller: Caller, mut request: RunRequest) -> Result<Submission, Problem> {
        let caller = Caller { user: request.user.clone(), ..caller };
        let retry = request.retry.take();
        request.environment = request.environment.or(caller.tenant.default_environment());
        let checker = match request.checker.take() {
            Some(checker) => Some(self.checker_job(&caller, checker, request.environment.clone())?),
            None => None,
        };
        let grader = Grader::take_from(&mut request, checker)?;
        let job = Job { has_stdin_file: grader.is_some(), ..self.checked_job(&caller, request)? };
        let control = Control { proxy: egress_proxy(&self.runner, &caller, &job)?, ..self.control(&caller) };
        let mut submission = Submission::new(caller, job, retry, control);
        if let Some(grader) = grader {
            submission.grade_with(grader);
        }
        Ok(submission)
    }

    fn checked_job(&self, caller: &Caller, request: RunRequest) -> Result<Job, Problem> {
        let mut job = request.into_job(&caller.config.job_defaults(), &caller.ceilings())?;
        check_may_mount(caller, job.environment_name(), &job.volumes)?;
        self.runner.check(&mut job)?;
        self.check_allowed(caller, &job)?;
        Ok(job)
    }

    /// A checker is held to the same rules as its caller's other jobs, and runs in the judged job's environment.
    fn checker_job(
        &self,
        caller: &Caller,
        CheckerRequest { language, code, files, limits, policy }: CheckerRequest,
        environment: Option<String>,
    ) -> Result<Job, Problem> {
        let return_files = Some(ReturnFiles::None);
        let request = RunRequest {
            language,
            code,
            files,
            limits,
            policy,
            environment,
            return_files,
            ..RunRequest::default()
        };
        self.checked_job(caller, request)
            .map_err(|problem| Problem { detail: format!("checker: {}", problem.detail), ..problem })
    }

    /// Call it once for each request: not for the items of a batch, nor for a job taken from the store.
    pub fn check_abuse(&self, submission: &Submission) -> Result<(), Problem> {
        let Job { language, code, stdin, args, .. } = &submission.job;
        self.abuse.check(&submission.admission.caller, (language, code, stdin, args), false)
    }

    /// A new id, and a cancellation token that the daemon's stop also cancels.
    pub fn control(&self, caller: &Caller) -> Control {
        let tenant = Some(caller.tenant.name().to_owned());
        Control {
            id: random_hex(16),
            tenant,
            cancel: self.shutdown.interrupt.child_token(),
            gives_way: true,
            ..Control::default()
        }
    }

    pub fn check_allowed(&self, caller: &Caller, job: &Job) -> Result<(), Problem> {
        check_may_mount(caller, job.environment_name(), &job.volumes)?;
        let settings = self.runner.settings();
        let check = |field, allowed: &Option<Vec<Spanned<String>>>, matches: &dyn Fn(&str) -> bool| {
            let Some(allowed) = allowed else { return Ok(()) };
            let names: Vec<&str> = allowed.iter().map(|name| name.get_ref().as_str()).collect();
            let refusal =
                || Problem::new(Code::Forbidden, format!("{field}: this tenant may use only {names:?}"));
            if names.iter().any(|name| matches(name)) { Ok(()) } else { Err(refusal()) }
        };
        // Compilers run under the default policy, and options such as GCC's `-wrapper` start any program.
        if !job.compiler_args.is_empty() {
            let field = "compiler_args (which need the default policy)";
            check(field, &caller.tenant.policies, &|name| name.eq_ignore_ascii_case(DEFAULT_POLICY))?;
        }
        if job.build_script.is_some() {
            let field = "a build script (which needs the default policy)";
            check(field, &caller.tenant.policies, &|name| name.eq_ignore_ascii_case(DEFAULT_POLICY))?;
        }
        check("language", &caller.tenant.languages, &|name| {
            settings.runtimes.name_of(name) == Some(&job.language)
        })?;
        check("policy", &caller.tenant.policies, &|name| name.eq_ignore_ascii_case(&job.policy))
    }

    /// Dropping this future, as happens when a client leaves, cancels the job. What it used is still counted.
    pub async fn submit(&self, submission: Arc<Submission>) -> JobOutcome {
        let _cancel_on_drop = submission.control.cancel.clone().drop_guard();
        self.submit_uncancelled(submission).await
    }

    /// Leaves cancelling to the caller, so that a refused submission can be sent again.
    pub async fn submit_uncancelled(&self, submission: Arc<Submission>) -> JobOutcome {
        let stack = self.stack.clone();
        let listing = ActiveJob::of_submission(&submission);
        self.run_to_end(listing, submission.is_graded(), async move { stack.run_job(&submission).await })
            .await
    }

    /// As [`Self::submit`], for a job that was admitted when it was stored, `in_backlog` ago.
    pub async fn submit_prepaid(&self, submission: Arc<Submission>, in_backlog: Duration) -> JobOutcome {
        let _cancel_on_drop = submission.control.cancel.clone().drop_guard();
        let stack = self.stack.clone();
        let is_graded = submission.is_graded();
        let listing = ActiveJob::of_stored(&submission);
        self.run_to_end(
            listing,
            is_graded,
            async move { stack.run_prepaid_job(&submission, in_backlog).await },
        )
        .await
    }

    /// As [`Self::submit`], for work that needs no cell.
    pub async fn submit_task<T: Send + 'static, E: Send + 'static>(
        &self,
        task: Arc<Task>,
        work: TaskWork<T, E>,
    ) -> Result<TaskResult<T, E>, Problem> {
        let _cancel_on_drop = task.control.cancel.clone().drop_guard();
        let stack = self.stack.clone();
        // A step in a session cannot be cancelled. It ends with its session.
        let _listed = match task.kind {
            TaskKind::Queued => Some(self.active.enter(ActiveJob::of_task(&task.admission, &task.control))),
            TaskKind::InSession => None,
        };
        self.shutdown
            .tasks
            .spawn(trace::carry(async move { stack.run_task(&task, work).await }))
            .await
            .map_err(Problem::fault)?
    }

    /// Spawns the layers' future, which is not cancel-safe.
    async fn run_to_end(
        &self,
        listing: ActiveJob,
        is_graded: bool,
        job: impl Future<Output = JobOutcome> + Send + 'static,
    ) -> JobOutcome {
        let progress = listing.progress.clone();
        let _listed = self.active.enter(listing);
        let mut result = self.shutdown.tasks.spawn(trace::carry(job)).await.map_err(Problem::fault)??;
        if let (Status::Cancelled, Some(by)) = (result.status, progress.ended_by()) {
            result.add_to_message(by.sentence());
        } else if result.status == Status::Cancelled && self.shutdown.interrupt.is_cancelled() {
            result.status = Status::Interrupted;
            result.message = Some("The job was ended because the daemon stopped; send it again.".to_owned());
        }
        if is_graded {
            result.mark_graded();
        }
        Ok(result)
    }
}
