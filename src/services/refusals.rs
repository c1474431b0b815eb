//! Audits and counts refused requests, for every protocol.

use crate::audit::{AuditLog, Event};
use crate::job::Code;
use crate::layers::{Caller, Metrics};
use std::sync::Arc;

pub struct Refusals {
    pub audit: Arc<AuditLog>,
    pub metrics: Arc<Metrics>,
}

impl Refusals {
    pub fn record(&self, caller: &Caller, user: Option<&str>, route: &str, code: Code) {
        self.metrics.refused(code);
        self.audit.record(&Event::Refusal {
            tenant: caller.tenant.name(),
            user,
            key: caller.origin.key.as_deref(),
            peer: caller.origin.peer.as_deref(),
            route,
            code,
        });
    }

    /// For a request that is not known to come from any tenant.
    pub fn record_failed_login(&self, peer: &str, route: &str, code: Code) {
        self.audit.record(&Event::LoginFailed { peer, route, unlogged: 0 });
        self.metrics.refused(code);
    }
}
