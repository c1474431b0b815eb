//! The one way that routes submit a job.

use super::app::App;
use crate::job::{Code, DEFAULT_POLICY, Job, Problem, RunRequest, Status, random_hex};
use crate::layers::{Caller, Outcome, Submission};
use crate::runner::Control;
use std::sync::Arc;
use toml::Spanned;

impl App {
    /// Checks a request against its caller's ceilings, languages, policies and egress list.
    pub fn prepare(&self, caller: Caller, mut request: RunRequest) -> Result<Submission, Problem> {
        let caller = Caller { user: request.user.clone(), ..caller };
        let retry = request.retry.take();
        let mut job = request.into_job(&caller.config.job_defaults(), &caller.ceilings())?;
        self.runner.check(&mut job)?;
        self.check_allowed(&caller, &job)?;
        let control = Control { gate: self.gate(&caller, &job)?, ..self.control(&caller) };
        Ok(Submission::new(caller, job, retry, control))
    }

    /// For the job of a request, as against an item of a batch or a job taken from the queue.
    pub fn watched(&self, submission: Submission) -> Result<Submission, Problem> {
        let Job { language, code, stdin, args, .. } = &submission.job;
        self.stack.watch(&submission.caller, (language, code, stdin, args), false).map(|()| submission)
    }

    pub fn control(&self, caller: &Caller) -> Control {
        let tenant = Some(caller.tenant.name().to_owned());
        Control {
            id: random_hex(16),
            tenant,
            cancel: self.interrupt.child_token(),
            gives_way: true,
            ..Control::default()
        }
    }

    pub fn check_allowed(&self, caller: &Caller, job: &Job) -> Result<(), Problem> {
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
        check("language", &caller.tenant.languages, &|name| {
            settings.runtimes.name_of(name) == Some(&job.language)
        })?;
        check("policy", &caller.tenant.policies, &|name| name.eq_ignore_ascii_case(&job.policy))
    }

    /// Dropping this, as a client's leaving does, cancels the job. What it used is still counted.
    pub async fn submit(&self, submission: Arc<Submission>) -> Outcome {
        let _cancel_on_drop = submission.control.cancel.clone().drop_guard();
        self.submit_uncancelled(submission).await
    }

    /// Leaves cancelling to the caller, so that a refused submission can be sent again.
    pub async fn submit_uncancelled(&self, submission: Arc<Submission>) -> Outcome {
        let mut result = self.tasks.spawn(self.stack.submit(submission)).await.map_err(Problem::fault)??;
        if result.status == Status::Cancelled && self.interrupt.is_cancelled() {
            result.status = Status::Interrupted;
            result.message = Some("The job was ended because the daemon stopped; send it again.".to_owned());
        }
        Ok(result)
    }
}
