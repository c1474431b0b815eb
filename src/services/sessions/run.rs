//! A run in a session, as a submission like any other.

use super::cell::CellGuard;
use super::open::{OpenSession, gone};
use super::service::Sessions;
use crate::job::{Job, LimitChoices, Limits, Problem, name_of};
use crate::layers::{Caller, Executor, JobOutcome, Submission};
use crate::runner::{Control, Runner};
use crate::services::network::egress_proxy;
use schemars::JsonSchema;
use serde::Deserialize;
use std::sync::Arc;
use tokio::sync::Mutex;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct SessionCode {
    pub code: String,
    pub limits: Option<LimitChoices>,
}

struct InSession {
    id: String,
    cell: Mutex<CellGuard>,
    /// The memory that the session may grow to.
    granted: u64,
}

#[async_trait::async_trait]
impl Executor for InSession {
    fn keeps_state(&self) -> bool {
        true
    }

    async fn run(&self, runner: &Runner, job: &Job, control: &Control) -> JobOutcome {
        let mut cell = self.cell.lock().await;
        let session = cell.ensure_started_for_run(runner, self.granted).await?;
        if let Some(watcher) = &control.watcher {
            watcher.began();
        }
        let mut result = session.run(&job.code, &job.limits, self.granted, control).await?;
        let lost_before = std::mem::take(&mut cell.unreported_loss);
        if lost_before && let Some(run) = &mut result.session {
            run.state_lost = true;
            result.message.get_or_insert_with(|| {
                "The interpreter ended before this run, so earlier variables were lost; files were kept."
                    .into()
            });
        }
        if result.session.as_ref().is_some_and(|run| run.state_lost) {
            tracing::warn!(
                session = self.id,
                status = name_of(&result.status),
                "a session lost its interpreter"
            );
            cell.recover_files();
        }
        Ok(result)
    }
}

impl Sessions {
    /// Waits for the session's earlier runs. The session is held until the submission is dropped.
    pub async fn prepare_run(
        &self,
        open: &OpenSession,
        caller: Caller,
        request: SessionCode,
    ) -> Result<Submission, Problem> {
        if request.code.contains('\0') {
            return Err(Problem::invalid("code", "holds a NUL character"));
        }
        let own = open.job.limits;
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
        let caller = Caller { user: open.user.clone(), ..caller };
        let job = Job { code: request.code.into_bytes(), limits, ..open.job.clone() };
        // The tenant's rights may have been reloaded since the session began.
        limits.check(&caller.ceilings())?;
        self.jobs.check_allowed(&caller, &job)?;
        egress_proxy(&self.runner, &caller, &job)?;
        let control = Control { cancel: open.closing.child_token(), ..self.jobs.control(&caller) };
        let mut submission = Submission::new(caller, job, None, control);
        let mut cell = open.hold().await?;
        let asked = std::time::Instant::now();
        let reserved = open.closing.run_until_cancelled(cell.reserve_for_run(self.capacity())).await;
        let granted = reserved.ok_or_else(|| gone(&open.id))??;
        submission.admission.ledger().queued = asked.elapsed();
        submission.executor = Arc::new(InSession { id: open.id.clone(), cell: cell.into(), granted });

        Ok(submission)
    }
}
