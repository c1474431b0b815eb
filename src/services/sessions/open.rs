//! One open session.

use super::cell::{CellGuard, SessionCell};
use crate::job::{Code, Job, Problem, quoted};
use crate::store::Reservation;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio_util::sync::CancellationToken;

pub struct OpenSession {
    pub id: String,
    /// Its language, limits, policy and network.
    pub job: Job,
    pub idle: Duration,
    pub(super) tenant: String,
    pub(super) user: Option<String>,
    /// Locked for each run or file operation. The lock is fair, so they keep their order.
    pub(super) cell: Arc<tokio::sync::Mutex<SessionCell>>,
    pub(super) closing: CancellationToken,
    pub(super) reservation: Mutex<Option<Reservation>>,
}

impl OpenSession {
    /// Waits for the session's earlier runs and file operations.
    pub async fn hold(&self) -> Result<CellGuard, Problem> {
        let cell = self.cell.clone().lock_owned().await;
        if self.closing.is_cancelled() { Err(gone(&self.id)) } else { Ok(CellGuard(cell)) }
    }
}

/// The refusal for a session that does not exist.
pub(super) fn gone(id: &str) -> Problem {
    Problem::new(
        Code::NotFound,
        format!("no session is {}; it may have expired, or ended with its daemon", quoted(id)),
    )
}
