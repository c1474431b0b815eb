//! One call that has passed its checks, and its two ways through the layers: as a job, or as a task.

use super::conversation::Conversation;
use crate::job::{Code, Problem, Status};
use crate::layers::{
    Admission, Breakers, Caller, Cost, JobOutcome, Receipt, Submission, Task, TaskKind, TaskWork, ToolTerms,
};
use crate::services::job_events::Follower;
use crate::services::sessions::Sessions;
use crate::services::{Jobs, Snapshot};
use crate::tools::{Failure, Tool, ToolErrorKind};
use serde_json::Value;
use std::sync::{Arc, Mutex};

/// Either a refusal, which is for the platform, or a failure, which is for the model.
pub enum CallError {
    Refused(Problem),
    Failed(Box<Failure>),
}

impl From<Failure> for CallError {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure.into())
    }
}

impl From<Problem> for CallError {
    /// A problem that different arguments would cure goes to the model as a failure.
    fn from(problem: Problem) -> Self {
        let kind = match problem.code {
            Code::Invalid => ToolErrorKind::InvalidArguments,
            Code::NotFound => ToolErrorKind::NotFound,
            Code::TooLarge => ToolErrorKind::TooLarge,
            _ => return Self::Refused(problem),
        };
        Failure::new(kind, problem.detail).into()
    }
}

pub struct ToolCall {
    pub jobs: Arc<Jobs>,
    pub sessions: Arc<Sessions>,
    pub upstreams: Arc<Breakers>,
    pub snapshot: Arc<Snapshot>,
    pub caller: Caller,
    pub conversation: Conversation,
    pub tool: Arc<Tool>,
    pub arguments: Value,
    /// A digest of the request's idempotency key.
    pub key: Option<String>,
    pub follower: Follower,
    /// Set once the call has been through the layers, even if they refused it.
    pub receipt: Mutex<Option<Receipt>>,
}

impl ToolCall {
    pub fn text(&self, name: &str) -> Option<&str> {
        self.arguments[name].as_str()
    }

    /// Runs a job under the tool's category, rate and price.
    pub async fn submit(&self, mut submission: Submission) -> JobOutcome {
        submission.admission.category = self.tool.category().to_owned();
        submission.admission.tool = Some(self.terms());
        self.follower.watch(&mut submission.control);
        let submission = Arc::new(submission);
        let outcome = self.jobs.submit(submission.clone()).await;
        self.keep_receipt(&submission.admission);
        outcome
    }

    /// Does `work` in the gateway, under the tool's category, rate and price.
    pub async fn submit_task<T: Send + 'static>(
        &self,
        kind: TaskKind,
        work: TaskWork<T, CallError>,
    ) -> Result<T, CallError> {
        let mut admission = Admission::new(self.caller.clone(), self.tool.category(), Cost::ONE_RUN);
        admission.tool = Some(self.terms());
        let mut control = self.jobs.control(&self.caller);
        self.follower.watch(&mut control);
        let task =
            Arc::new(Task { admission, control, arguments: self.arguments.to_string(), kind, process: None });
        let outcome = self.jobs.submit_task(task.clone(), work).await;
        self.keep_receipt(&task.admission);
        match outcome?.output {
            Some(output) => output,
            None if self.jobs.shutdown.interrupt.is_cancelled() => Err(interrupted().into()),
            None => Err(cancelled().into()),
        }
    }

    fn terms(&self) -> ToolTerms {
        let definition = &self.tool.definition;
        let rate = definition.rate.as_ref().map(|rate| rate.get_ref().clone());
        ToolTerms { name: self.tool.name.clone(), price: definition.cost_usd, rate }
    }

    fn keep_receipt(&self, admission: &Admission) {
        *self.receipt.lock().expect("no holder panics") = Some(admission.receipt());
    }
}

/// The failure for a job that was cancelled or interrupted, which is the same for every tool.
pub fn cut_short(status: Status) -> Option<Failure> {
    match status {
        Status::Cancelled => Some(cancelled()),
        Status::Interrupted => Some(interrupted()),
        _ => None,
    }
}

fn cancelled() -> Failure {
    Failure::new(ToolErrorKind::Cancelled, "The call was cancelled.")
}

fn interrupted() -> Failure {
    Failure::new(ToolErrorKind::Interrupted, "The daemon stopped during the call.")
}
