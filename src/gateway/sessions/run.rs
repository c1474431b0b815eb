//! A run in a session, as a submission like any other.

use super::cell::Held;
use super::{Open, gone};
use crate::gateway::app::App;
use crate::job::{Job, LimitChoices, Limits, Problem, name_of};
use crate::layers::{Caller, Outcome, Submission, Venue};
use crate::runner::{Control, Runner};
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
    cell: Mutex<Held>,
    /// The memory that the session may grow to.
    granted: u64,
}

#[async_trait::async_trait]
impl Venue for InSession {
    async fn run(&self, runner: &Runner, job: &Job, control: &Control) -> Outcome {
        let mut cell = self.cell.lock().await;
        let session = cell.live_for_run(runner, self.granted).await?;
        control.watcher.iter().for_each(|watcher| watcher.began());
        let mut result = session.run(&job.code, &job.limits, self.granted, control).await?;
        if let (true, Some(run)) = (std::mem::take(&mut cell.unreported_loss), &mut result.session) {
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
            cell.salvage();
        }
        Ok(result)
    }
}

impl App {
    /// Waits for the session's earlier runs. The session is held until the submission is dropped.
    pub async fn prepare_in(
        &self,
        open: &Open,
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
        self.check_allowed(&caller, &job)?;
        self.gate(&caller, &job)?;
        let control = Control { cancel: open.closing.child_token(), ..self.control(&caller) };
        let mut submission = Submission::new(caller, job, None, control);
        let mut cell = open.hold().await?;
        let asked = std::time::Instant::now();
        let reserved = open.closing.run_until_cancelled(cell.reserve_for_run(self.session_capacity())).await;
        let granted = reserved.ok_or_else(|| gone(&open.id))??;
        submission.ledger().queued = asked.elapsed();
        submission.venue = Arc::new(InSession { id: open.id.clone(), cell: cell.into(), granted });
        submission.has_effects = true;
        Ok(submission)
    }
}
