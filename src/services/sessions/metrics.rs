//! Takes samples of what a session uses: while it is awake, and when they are asked for.

use super::history::Sample;
use super::open::OpenSession;
use super::record::now_ms;

impl OpenSession {
    /// Oldest first. This does not resume a paused session.
    pub async fn samples(&self) -> Vec<Sample> {
        let is_due = self.state().history.is_due(now_ms());
        if is_due && let Some(cell) = self.cell() {
            cell.measure().await;
            self.note_measures(&cell);
            self.sample_if_due();
        }
        self.state().history.samples()
    }

    /// From the figures of its last measurement.
    pub(super) fn sample_if_due(&self) {
        let (time_ms, memory_bytes) = (now_ms(), self.memory.held_bytes());
        let mut state = self.state();
        if state.history.is_due(time_ms) {
            let (cpu_ms, disk_bytes) = (state.usage.cpu_ms, state.usage.disk_bytes);
            let cpu_percent = state.history.mean_cpu_percent(time_ms, cpu_ms, state.record.created_at);
            state.history.push(Sample { time_ms, cpu_percent, memory_bytes, disk_bytes }, cpu_ms);
        }
    }
}
