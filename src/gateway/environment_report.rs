//! Keeps the report for `cordon env` up to date.

use crate::environment::report::{FILE, Report, VERSION};
use crate::runner::Runner;
use crate::state_file;
use std::sync::Mutex;
use std::time::Duration;

#[derive(Default)]
pub struct EnvironmentReporter(Mutex<State>);

#[derive(Default)]
struct State {
    refusal: Option<(Duration, String)>,
    written: Option<Report>,
}

impl EnvironmentReporter {
    pub fn note_reload(&self, runner: &Runner, began: Duration, error: Option<&str>) {
        self.0.lock().expect("no holder panics").refusal = error.map(|error| (began, wire::shortened(error)));
        self.update(runner);
    }

    pub fn update(&self, runner: &Runner) {
        let mut state = self.0.lock().expect("no holder panics");
        // Read the settings before the users. In the other order, a job could choose a build between the two reads,
        // just before a reload took the build's name away, and the report would show it as neither named nor in use.
        let settings = runner.settings();
        let mut in_use = runner.builds_in_use();
        let Some(own) = &settings.gateway else { return };
        if own.packages.revision.is_none() && state.refusal.is_none() {
            return;
        }
        in_use.retain(|build| settings.named_environments().all(|named| named.build != *build));
        let report = Report {
            version: VERSION,
            revision: own.packages.revision.clone(),
            refusal: state.refusal.clone(),
            in_use: in_use.into_iter().collect(),
        };
        // If it cannot be written, the next update tries again, and until then `cordon env` deletes nothing new.
        if state.written.as_ref() != Some(&report)
            && state_file::write(&own.state_dir.join(FILE), &report).is_ok()
        {
            state.written = Some(report);
        }
    }
}
