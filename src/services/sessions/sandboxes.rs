//! Sessions that were made as E2B sandboxes. Each has a deadline, unless it is paused.

use super::open::OpenSession;
use super::request::{Labels, OnIdle, SandboxSettings};
use super::service::Sessions;
use crate::job::{Destination, Limits};
use crate::layers::Caller;

/// Times are in milliseconds since 1970.
pub struct SandboxView {
    pub id: String,
    pub settings: SandboxSettings,
    pub limits: Limits,
    pub labels: Labels,
    pub network: Vec<Destination>,
    pub volumes: Vec<String>,
    pub on_deadline: OnIdle,
    pub keep_paused_ms: Option<u64>,
    pub created_at: i64,
    /// Its deadline, or when it was paused.
    pub ends_at: i64,
    /// When it is deleted, if it is paused.
    pub kept_until: Option<i64>,
}

impl SandboxView {
    pub fn is_paused(&self) -> bool {
        self.kept_until.is_some()
    }
}

impl OpenSession {
    /// Whether a request with only a token may use it. A paused sandbox waits for its owner, unless it has
    /// `auto_resume`, or only a restart of the daemon paused it.
    pub fn may_be_woken(&self) -> bool {
        let record = &self.state().record;
        !record.is_fully_paused() || record.sandbox.as_ref().is_none_or(|sandbox| sandbox.auto_resume)
    }
}

impl Sessions {
    /// `None` if the session is no sandbox.
    pub fn sandbox_view(&self, open: &OpenSession) -> Option<SandboxView> {
        let record = open.record();
        let paused_at = record.paused_at.filter(|_| record.is_fully_paused());
        let longest = self.snapshot.get().config.sessions.keep_paused;
        Some(SandboxView {
            kept_until: paused_at.map(|paused_at| record.kept_until(paused_at, longest)),
            ends_at: record.deadline_at.or(paused_at)?,
            settings: record.sandbox?,
            id: record.id,
            limits: record.limits,
            labels: record.labels,
            network: record.network,
            volumes: record.volumes,
            on_deadline: record.on_deadline.unwrap_or_default(),
            keep_paused_ms: record.keep_paused_ms,
            created_at: record.created_at,
        })
    }

    /// The tenant's sandboxes on this daemon, in no order.
    pub fn sandboxes(&self, caller: &Caller) -> Vec<SandboxView> {
        let own = self.open_sessions_of(caller);
        own.iter().filter_map(|open| self.sandbox_view(open)).collect()
    }
}
