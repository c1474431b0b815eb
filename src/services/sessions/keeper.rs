//! Each session's own task. It does what no request is there to do: it measures, freezes, pauses and deletes.

use super::deadline::instant_of;
use super::life::PAUSED;
use super::open::OpenSession;
use super::request::OnIdle;
use super::service::Sessions;
use crate::job::Problem;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep_until};

/// How often the host's free space is looked at, while a session on disk could be writing.
const DISK_CHECK: Duration = Duration::from_millis(500);
/// A reload may change how long paused sessions are kept, and a deletion may have failed.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const HOST_FULL: &str = "The session was paused because the host's disk was nearly full";

impl Sessions {
    /// Runs until the session is deleted, or the daemon stops.
    pub(super) async fn keep(self: Arc<Self>, open: Arc<OpenSession>) {
        while !open.closing.is_cancelled() {
            if let Some(cell) = open.cell().filter(|cell| cell.is_ending()) {
                self.bury_if_current(&open, &cell, None).await;
            }
            if let Err(problem) = self.follow_tenant(&open).await {
                tracing::warn!(
                    session = open.id,
                    "cannot apply a change of its tenant to a session: {problem}"
                );
            }
            let measure_at = self.tend_awake(&open).await;
            let check_at = self.watch_host_disk(&open, measure_at.is_some()).await;
            let expire_at = self.expire_if_due(&open).await.unwrap_or_else(|problem| {
                tracing::warn!(session = open.id, "cannot end an idle session: {problem}");
                None
            });
            let deadline = self.enforce_deadline(&open).await.unwrap_or_else(|problem| {
                tracing::warn!(session = open.id, "cannot end a session at its deadline: {problem}");
                None
            });
            let due = [measure_at, check_at, expire_at, deadline]
                .into_iter()
                .flatten()
                .fold(Instant::now() + LONGEST_SLEEP, Instant::min);

            let cell = open.cell();
            let cell_changes = async {
                let Some(cell) = &cell else { return std::future::pending().await };
                match cell.agent() {
                    Ok(agent) if agent.has_processes() => {
                        tokio::select! {
                            _ = cell.ended() => {}
                            () = agent.all_processes_ended() => {}
                        }
                    }
                    _ => _ = cell.ended().await,
                }
            };
            tokio::select! {
                () = open.closing.cancelled() => {}
                () = open.changed.notified() => {}
                () = cell_changes => {}
                () = sleep_until(due) => {}
            }
        }
        // Gives back the memory that it was granted.
        *open.awake.lock().await = None;
    }

    async fn watch_host_disk(&self, open: &OpenSession, is_awake: bool) -> Option<Instant> {
        let may_write = open.cell().is_some() && (is_awake || open.state().uses > 0);
        if !open.is_on_disk() || !may_write {
            return None;
        }
        if let Err(problem) = self.check_host_disk(open) {
            tracing::error!(session = open.id, "{problem}");
            let _ = self.pause_for(open, &mut *open.life.lock().await, HOST_FULL).await;
        }
        Some(Instant::now() + DISK_CHECK)
    }

    /// Gives when the session will be due, if it is idle.
    async fn expire_if_due(self: &Arc<Self>, open: &Arc<OpenSession>) -> Result<Option<Instant>, Problem> {
        let Some(due) = self.expiry(open) else { return Ok(None) };
        if Instant::now() < due {
            return Ok(Some(due));
        }
        let record = open.record();
        if record.paused_at.is_none() && record.on_idle == OnIdle::Pause {
            let mut life = open.life.lock().await;
            // A request may have come while the lock was awaited.
            if self.expiry(open).is_some_and(|due| due <= Instant::now()) {
                self.pause_for(open, &mut life, PAUSED).await?;
            }
        } else {
            self.close(open, "expired").await?;
        }
        Ok(None)
    }

    fn expiry(&self, open: &OpenSession) -> Option<Instant> {
        let state = open.state();
        match state.record.paused_at {
            _ if state.uses > 0 || state.record.is_held => None,
            // Only a restart has paused it, and its deadline decides.
            Some(_) if !state.record.is_fully_paused() => None,
            Some(paused_at) => {
                let longest = self.snapshot.get().config.sessions.keep_paused;
                Some(instant_of(state.record.kept_until(paused_at, longest)))
            }
            None => Some(state.last_used + Duration::from_millis(state.record.idle_ms)),
        }
    }
}
