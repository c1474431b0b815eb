//! Work that the gateway does itself, with no cell: a tool's HTTP request, or its use of a session's files.

use super::admission::Admission;
use super::report::{Report, Reportable, Subject};
use crate::job::{DEFAULT_POLICY, Network, Status, Usage};
use crate::runner::Control;
use futures_util::future::BoxFuture;
use std::time::Instant;

/// Fills the language's place in the metrics and the audit log.
const NO_LANGUAGE: &str = "none";

pub struct Task {
    pub admission: Admission,
    pub control: Control,
    /// The audit log records its hash.
    pub arguments: String,
    pub kind: TaskKind,
    /// If the task starts a process in a session: its language, and the session's policy.
    pub process: Option<(&'static str, String)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TaskKind {
    /// Waits in the queue, and can be cancelled half-way.
    Queued,
    /// Takes none of the host's cores, or its session is metered by itself, so it does not queue. It must run to its end.
    InSession,
}

/// What a task's work gives: its own result, and the connections that it made.
pub type TaskWork<T, E> = BoxFuture<'static, (Result<T, E>, Option<Network>)>;

pub struct TaskResult<T, E> {
    /// `None` if the task was cancelled.
    pub output: Option<Result<T, E>>,
    network: Option<Network>,
    queue_ms: f64,
    wall_ms: f64,
}

impl Task {
    pub(super) fn subject(&self) -> Subject<'_> {
        Subject {
            admission: &self.admission,
            control: &self.control,
            language: self.process.as_ref().map_or(NO_LANGUAGE, |(language, _)| language),
            code: self.arguments.as_bytes(),
            policy: self.process.as_ref().map_or(DEFAULT_POLICY, |(_, policy)| policy),
            environment: None,
            volumes: &[],
        }
    }

    pub(super) async fn execute<T, E>(&self, work: TaskWork<T, E>) -> TaskResult<T, E> {
        self.admission.progress.note_start();
        let started = Instant::now();
        let done = match self.kind {
            TaskKind::Queued => self.control.cancel.run_until_cancelled(work).await,
            TaskKind::InSession => Some(work.await),
        };
        let took = started.elapsed();
        let mut ledger = self.admission.ledger();
        // No process of the caller's ran, so no CPU time is charged.
        ledger.count_run(took, 0.0, Usage::ms(took));
        let (output, network) = done.unzip();
        TaskResult {
            output,
            network: network.flatten(),
            queue_ms: Usage::ms(ledger.queued),
            wall_ms: Usage::ms(took),
        }
    }
}

impl<T, E> TaskResult<T, E> {
    pub(super) fn cancelled_in_queue() -> Self {
        Self { output: None, network: None, queue_ms: 0.0, wall_ms: 0.0 }
    }
}

impl<T, E> Reportable for TaskResult<T, E> {
    fn report(&self) -> Report<'_> {
        let status = match self.output {
            Some(Ok(_)) => Status::Ok,
            Some(Err(_)) => Status::Error,
            None => Status::Cancelled,
        };
        Report {
            status,
            network: self.network.as_ref(),
            queue_ms: self.queue_ms,
            wall_ms: self.wall_ms,
            ..Report::default()
        }
    }
}
