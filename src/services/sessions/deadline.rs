//! A session's deadline, which passes whether or not it is in use, and how long it is kept once paused.

use super::life::PAUSED;
use super::open::OpenSession;
use super::presets::longest_idle_ms;
use super::record::{SessionRecord, now_ms};
use super::request::{OnIdle, check_duration};
use super::service::Sessions;
use crate::config::tuning;
use crate::job::Problem;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// So that the request which resumes a session has time to finish.
const LEAST_LIFETIME_AFTER_PAUSE_MS: u64 = 300_000;

impl SessionRecord {
    /// False for a session that a restart of the daemon left paused, and whose deadline has yet to pass.
    pub(super) fn is_fully_paused(&self) -> bool {
        self.paused_at.is_some() && self.deadline_at.is_none()
    }

    pub(super) fn set_lifetime(
        &mut self,
        lifetime_ms: u64,
        config: &tuning::Sessions,
    ) -> Result<(), Problem> {
        self.lifetime_ms = Some(check_duration("lifetime_ms", lifetime_ms, longest_idle_ms(config))?);
        if !self.is_fully_paused() {
            self.deadline_at = Some(now_ms().saturating_add_unsigned(lifetime_ms));
        }
        Ok(())
    }

    pub(super) fn set_keep_paused(
        &mut self,
        keep_paused_ms: Option<u64>,
        config: &tuning::Sessions,
    ) -> Result<(), Problem> {
        if let Some(milliseconds) = keep_paused_ms {
            check_duration("keep_paused_ms", milliseconds, config.keep_paused.as_millis() as u64)?;
        }
        self.keep_paused_ms = keep_paused_ms;
        Ok(())
    }

    /// When it is deleted, if it stays paused. `longest` is `sessions.keep_paused`.
    pub(super) fn kept_until(&self, paused_at: i64, longest: Duration) -> i64 {
        let kept_ms = self.keep_paused_ms.unwrap_or(u64::MAX).min(longest.as_millis() as u64);
        paused_at.saturating_add_unsigned(kept_ms)
    }

    /// Its lifetime starts again, if the pause cleared its deadline.
    pub(super) fn resumed(mut self, config: &tuning::Sessions) -> Self {
        if let (None, Some(lifetime_ms)) = (self.deadline_at, self.lifetime_ms) {
            let lifetime_ms = lifetime_ms.max(LEAST_LIFETIME_AFTER_PAUSE_MS).min(longest_idle_ms(config));
            self.deadline_at = Some(now_ms().saturating_add_unsigned(lifetime_ms));
        }
        Self { paused_at: None, ..self }
    }
}

impl Sessions {
    /// Pauses or deletes the session if its deadline has passed. Otherwise gives the deadline.
    pub(super) async fn enforce_deadline(
        self: &Arc<Self>,
        open: &Arc<OpenSession>,
    ) -> Result<Option<Instant>, Problem> {
        let deadline = || open.state().record.deadline_at;
        let has_passed = || deadline().is_some_and(|at| at <= now_ms());
        if has_passed() {
            let mut life = open.life.lock().await;
            // A request may have moved the deadline while the lock was awaited.
            if has_passed() {
                if open.record().on_deadline == Some(OnIdle::Pause) {
                    self.pause_for(open, &mut life, PAUSED).await?;
                } else {
                    drop(life);
                    self.close(open, "expired").await?;
                }
                // At once, since a paused session has another time to keep.
                return Ok(Some(Instant::now()));
            }
        }
        Ok(deadline().map(instant_of))
    }
}

/// A time in milliseconds since 1970, or now if that has passed.
pub(super) fn instant_of(time_ms: i64) -> Instant {
    Instant::now() + Duration::from_millis((time_ms - now_ms()).max(0) as u64)
}
