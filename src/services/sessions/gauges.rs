//! What the daemon's metrics say of its sessions as a whole.

use super::service::Sessions;
use crate::layers::Metrics;

impl Sessions {
    pub fn update_gauges(&self, metrics: &Metrics) {
        let all: Vec<_> = self.all().values().cloned().collect();
        let paused = all.iter().filter(|open| open.state().record.paused_at.is_some()).count();
        for (state, count) in [("running", all.len() - paused), ("paused", paused)] {
            metrics.sessions.get_or_create(&[("state", state.to_owned())]).set(count as i64);
        }
        metrics.session_memory.set(self.budget.held_bytes() as i64);
        metrics.session_memory_limit.set(self.capacity().bytes as i64);
    }
}
