//! A run in a session, as a submission like any other.

use super::life::FirstInterpreter;
use super::memory::Grant;
use super::open::{InUse, Loss, OpenSession, gone};
use super::request::BetweenRuns;
use super::service::Sessions;
use crate::job::{Job, JobResult, LimitChoices, Limits, Problem, ReturnFiles, Status, name_of};
use crate::layers::{Caller, Executor, JobOutcome, Submission};
use crate::runner::{Control, EgressProxy, RunOptions, Runner, SessionCell};
use crate::services::active_jobs::ActiveJob;
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::sync::OwnedMutexGuard;

const MAX_CONTEXT_BYTES: usize = 256;
/// Contexts outlast their interpreters, so the limit on those does not bound them.
const MOST_COUNTED_CONTEXTS: usize = 64;
/// The name of the context that a language's runs use when they name none.
pub const USUAL_CONTEXT: &str = "default";

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct SessionCode {
    pub code: String,
    /// By default that of a context that was made with one, or else the session's own.
    pub language: Option<String>,
    /// A name. Each has variables of its own.
    pub context: Option<String>,
    pub stdin: Option<String>,
    /// For this run alone.
    pub env: Option<BTreeMap<String, String>>,
    pub limits: Option<LimitChoices>,
    pub return_files: Option<ReturnFiles>,
    /// For tools: where the interpreter of a named context starts, unless the context was made with a folder.
    #[serde(skip)]
    pub cwd: Option<String>,
}

struct InSession {
    sessions: Arc<Sessions>,
    open: Arc<OpenSession>,
    caller: Caller,
    options: RunOptions,
    grant: Grant,
    _turn: OwnedMutexGuard<()>,
    _in_use: InUse,
}

#[async_trait::async_trait]
impl Executor for InSession {
    fn keeps_state(&self) -> bool {
        true
    }

    async fn run(&self, _: &Runner, job: &Job, control: &Control) -> JobOutcome {
        let Self { sessions, open, caller, options, .. } = self;
        let first = if options.context.is_empty() {
            FirstInterpreter::Of(&job.language)
        } else {
            FirstInterpreter::None
        };
        let goes_on = open.state().record.between_runs == BetweenRuns::Run;
        let awake = if goes_on { Some(sessions.wake(caller, open, first).await?) } else { None };
        let cell = match &awake {
            Some(awake) => awake.cell.clone(),
            None => sessions.cell_of(caller, open, first).await?,
        };
        let earlier_loss = open.state().unreported_loss.clone();
        if let Some(watcher) = &control.watcher {
            watcher.began();
        }
        // What went through the proxy since the session was last measured is not this run's.
        sessions.record_usage(open, 0.0, &[], &open.proxy.take_report());
        let ran = cell.run(job, options, self.grant.bytes(), control).await;
        let network = open.proxy.take_report();
        open.note_measures(&cell);
        sessions.charge_spent(open, &cell, false).await;
        let (mut result, was_first_run) = ran?;
        if !job.network.is_empty() || !network.refused.is_empty() {
            result.network = Some(network);
        }
        if let (Status::MemoryLimit, Some(allowed_mb)) = (result.status, self.grant.cut_to_mb()) {
            result.message = Some(format!(
                "The session ran out of memory at {allowed_mb} MiB, which is what its tenant's share of \
                 sessions.memory_mb had left; use less, or delete other sessions."
            ));
        }
        open.state().usage.cpu_ms += result.usage.cpu_ms.unwrap_or_default();
        self.report_losses(&mut result, &cell, job, earlier_loss, was_first_run).await;
        Ok(result)
    }
}

impl InSession {
    async fn report_losses(
        &self,
        result: &mut JobResult,
        cell: &Arc<SessionCell>,
        job: &Job,
        earlier_loss: Option<Loss>,
        was_first_run: bool,
    ) {
        let open = &self.open;
        let context = (job.language.clone(), self.options.context.clone());
        let is_lost_now = result.session.as_ref().is_some_and(|run| run.state_lost);
        let had_variables = open.state().context_runs.get(&context).is_some_and(|runs| *runs > 0);
        let mut sentences = Vec::new();
        if let Some(Loss { cause, has_all_files }) = earlier_loss {
            open.state().unreported_loss = None;
            sentences.push(format!(
                "{cause} before this run, so its processes are gone and earlier variables were lost; {}.",
                files_kept(has_all_files)
            ));
        } else if was_first_run && had_variables {
            sentences.push(
                "The interpreter ended before this run, so earlier variables were lost; files were kept."
                    .into(),
            );
        }
        if is_lost_now && cell.is_ending() {
            self.sessions.bury_if_current(open, cell, None).await;
            let loss = open.state().unreported_loss.take().filter(|_| !open.closing.is_cancelled());
            if let Some(Loss { cause, has_all_files }) = loss {
                result.files_truncated = !has_all_files;
                sentences.push(format!(
                    "{cause}, so all of its processes are gone and its variables were lost; {}.",
                    files_kept(has_all_files)
                ));
            }
        } else if is_lost_now {
            tracing::warn!(
                session = open.id,
                status = name_of(&result.status),
                "a session lost its interpreter"
            );
            sentences.push(
                "The interpreter ended, so its variables were lost; files and other processes were kept."
                    .into(),
            );
        }
        if is_lost_now {
            open.state().context_runs.remove(&context);
        } else {
            let counts = &mut open.state().context_runs;
            let earlier_runs = counts.remove(&context).filter(|_| !was_first_run).unwrap_or(0);
            if counts.len() == MOST_COUNTED_CONTEXTS {
                counts.pop_last();
            }
            counts.insert(context, earlier_runs + 1);
        }
        if let Some(run) = &mut result.session {
            run.state_lost |= !sentences.is_empty();
        }
        sentences.iter().for_each(|sentence| result.add_to_message(sentence));
    }
}

fn files_kept(has_all_files: bool) -> &'static str {
    if has_all_files { "files were kept" } else { "only some of its files could be kept" }
}

impl Sessions {
    /// Waits for the session's earlier runs. Later ones wait until the submission is dropped.
    pub async fn prepare_run(
        self: &Arc<Self>,
        open: &Arc<OpenSession>,
        caller: Caller,
        request: SessionCode,
    ) -> Result<Submission, Problem> {
        let caller = Caller { user: open.user.clone(), ..caller };
        let (job, options) = self.check_run(open, &caller, request)?;
        let control = Control { cancel: open.closing.child_token(), ..self.jobs.control(&caller) };
        let mut submission = Submission::new(caller.clone(), job, None, control);
        let _in_use = open.begin_use(false);
        submission.session = Some(open.id.clone());
        let _listed = self.jobs.active.enter(ActiveJob::of_submission(&submission));
        let wait = async {
            let turn = open.take_turn().await;
            let asked = std::time::Instant::now();
            (turn, asked, open.memory.grant(self.capacity(), u64::MAX).await)
        };
        let waited = submission.control.cancel.run_until_cancelled(wait).await;
        if submission.admission.progress.ended_by().is_some() {
            // For a cancelled submission, the layers give that result and run nothing.
            submission.control.cancel.cancel();
            return Ok(submission);
        }
        let (_turn, asked, grant) = waited.ok_or_else(|| gone(&open.id))?;
        let grant = grant?;
        submission.admission.ledger().queued = asked.elapsed();
        let (sessions, open) = (self.clone(), open.clone());
        submission.executor = Arc::new(InSession { sessions, open, caller, options, grant, _turn, _in_use });
        Ok(submission)
    }

    pub(super) fn check_run(
        &self,
        open: &OpenSession,
        caller: &Caller,
        request: SessionCode,
    ) -> Result<(Job, RunOptions), Problem> {
        let stdin = request.stdin.unwrap_or_default();
        for (field, text) in [("code", &request.code), ("stdin", &stdin)] {
            if text.contains('\0') {
                return Err(Problem::invalid(field, "holds a NUL character"));
            }
        }
        let record = open.record();
        let context = request.context.filter(|name| name != USUAL_CONTEXT).unwrap_or_default();
        let made = record.contexts.iter().find(|made| made.name == context);
        let cwd = made.and_then(|made| made.cwd.clone()).or(request.cwd);
        let options = RunOptions { context, cwd, env: request.env.unwrap_or_default() };
        if options.context.len() > MAX_CONTEXT_BYTES {
            return Err(Problem::invalid("context", format!("is longer than {MAX_CONTEXT_BYTES} bytes")));
        }
        let mut job = record.job();
        Job { env: options.env.clone(), ..Job::new("", "", job.limits) }.check_command()?;
        let (own, own_language) = (job.limits, job.language.clone());
        let limits = own.with(&request.limits.unwrap_or_default());
        if (Limits {
            timeout_ms: own.timeout_ms,
            cpu_ms: own.cpu_ms,
            output_bytes: own.output_bytes,
            ..limits
        }) != own
        {
            return Err(Problem::invalid(
                "limits",
                "a run can set timeout_ms, cpu_ms and output_bytes; the rest are set with the session",
            ));
        }
        job.language = request.language.or(made.map(|made| made.language.clone())).unwrap_or(job.language);
        let settings = self.runner.settings();
        let runtime = settings.runtime_of(&job)?;
        job.language.clone_from(&runtime.name);
        if let Some(made) = made.filter(|made| made.language != job.language) {
            let why = format!("the context {} is for {}; leave this out", made.name, made.language);
            return Err(Problem::invalid("language", why));
        }
        let Some(driver) = &runtime.definition.session else {
            return self
                .runner
                .check_session(&mut job)
                .and(Err(Problem::invalid("language", "has no sessions")));
        };
        let has_input = !stdin.is_empty() || !options.env.is_empty();
        if has_input && !driver.takes_input {
            return Err(Problem::invalid(
                "stdin and env",
                format!("a run in {} can have neither", job.language),
            ));
        }
        let is_another_interpreter = job.language != own_language || !options.context.is_empty();
        if is_another_interpreter && !settings.with_agent.contains(&job.policy) {
            return Err(crate::runner::needs_agent(&job.policy));
        }
        let return_files = request.return_files.unwrap_or_default();
        let job =
            Job { code: request.code.into_bytes(), stdin: stdin.into_bytes(), limits, return_files, ..job };
        self.check_still_allowed(caller, &job, open.is_on_disk())?;
        Ok((job, options))
    }
}
