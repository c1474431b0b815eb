//! A circuit breaker for each name: a runtime, or an upstream. For a runtime only sandbox faults count: a job
//! that ran is a success here.

use super::admission::Next;
use super::submission::{JobOutcome, Submission};
use crate::config::tuning::Breaker;
use crate::job::{Code, JobResult, Problem, ProblemCause};
use crate::store::{Clock, Micros};
use serde::Serialize;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

/// Callers choose the hosts that they reach, so past this many, closed breakers forget their faults.
const MOST_KEPT: usize = 4096;
const PROBE_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum State {
    Closed {
        faults: u64,
    },
    Open {
        #[serde(skip)]
        since: Micros,
        retry_after_ms: u64,
    },
    HalfOpen {
        successes: u64,
        probing: bool,
    },
}

impl State {
    pub fn level(self) -> i64 {
        match self {
            Self::Closed { .. } => 0,
            Self::HalfOpen { .. } => 1,
            Self::Open { .. } => 2,
        }
    }
}

pub struct Breakers {
    states: Mutex<HashMap<String, State>>,
    clock: Arc<dyn Clock>,
}

impl Breakers {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self { states: Mutex::default(), clock }
    }

    pub fn state(&self, name: &str, settings: &Breaker) -> State {
        self.update(name, settings, |state| *state)
    }

    /// Brings the state up to date, then acts on it.
    fn update<T>(&self, name: &str, settings: &Breaker, act: impl FnOnce(&mut State) -> T) -> T {
        let mut states = self.states.lock().expect("no holder panics");
        if states.len() >= MOST_KEPT {
            states.retain(|_, state| !matches!(state, State::Closed { .. }));
            if states.len() >= MOST_KEPT / 2 {
                states.clear();
            }
        }
        let state = states.entry(name.to_owned()).or_insert(State::Closed { faults: 0 });
        if let State::Open { since, .. } = *state {
            // The clock may have stepped either way.
            let left =
                settings.cooldown.saturating_sub(Duration::from_micros(self.clock.now().abs_diff(since)));
            *state = match left.as_micros().div_ceil(1000) as u64 {
                0 => State::HalfOpen { successes: 0, probing: false },
                retry_after_ms => State::Open { since, retry_after_ms },
            };
        }
        act(state)
    }

    pub fn attempt<'a>(&'a self, name: &'a str, settings: &'a Breaker) -> Result<Attempt<'a>, Problem> {
        Ok(Attempt { probe: self.admit(name, settings)?, breakers: self, name, settings })
    }

    /// Returns true if this attempt is the single probe that a half-open breaker lets through.
    fn admit(&self, name: &str, settings: &Breaker) -> Result<bool, Problem> {
        let admitted = self.update(name, settings, |state| match state {
            State::Closed { .. } => Ok(false),
            State::Open { retry_after_ms, .. } => Err(Duration::from_millis(*retry_after_ms)),
            State::HalfOpen { probing, .. } => {
                if std::mem::replace(probing, true) {
                    Err(PROBE_WAIT)
                } else {
                    Ok(true)
                }
            }
        });
        admitted.map_err(|wait| {
            Problem::new(Code::BreakerOpen, format!("{name} is paused after repeated faults"))
                .retry_after(wait)
        })
    }

    fn record(&self, name: &str, settings: &Breaker, probe: bool, fault: bool) {
        let open = State::Open { since: self.clock.now(), retry_after_ms: 0 };
        self.update(name, settings, |state| {
            *state = match (*state, fault) {
                (State::Closed { faults }, true) if faults + 1 < settings.faults => {
                    State::Closed { faults: faults + 1 }
                }
                (State::Closed { .. }, false) => State::Closed { faults: 0 },
                (State::Closed { .. }, true) => {
                    tracing::error!("pausing {name} after {} faults in a row", settings.faults);
                    open
                }
                // A job that began before the breaker opened says nothing of now.
                (unchanged, _) if !probe => unchanged,
                (_, true) => open,
                (State::HalfOpen { successes, .. }, false) if successes + 1 < settings.successes => {
                    State::HalfOpen { successes: successes + 1, probing: false }
                }
                (_, false) => State::Closed { faults: 0 },
            };
        });
    }
}

/// One admitted attempt. If it is dropped without [`Self::end`], it is neither a success nor a fault.
pub struct Attempt<'a> {
    breakers: &'a Breakers,
    name: &'a str,
    settings: &'a Breaker,
    probe: bool,
}

impl Attempt<'_> {
    pub fn end(mut self, fault: bool) {
        self.breakers.record(self.name, self.settings, std::mem::take(&mut self.probe), fault);
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if self.probe {
            self.breakers.update(self.name, self.settings, |state| {
                if let State::HalfOpen { probing, .. } = state {
                    *probing = false;
                }
            });
        }
    }
}

/// An environment or a volume that is broken must not close its language to those who do not use it.
fn breaker_name(Submission { job, admission, executor, .. }: &Submission) -> String {
    let mut name = job.language.clone();
    if let Some(environment) = job.environment_name() {
        name += &format!(" in {environment}");
    }
    // A session can change its image, and so break its own next cell.
    if !job.volumes.is_empty() || (job.environment.is_some() && executor.keeps_state()) {
        name += &format!(" for {}", admission.caller.tenant.name());
    }
    name
}

impl Breakers {
    pub(super) async fn around(&self, submission: &Submission, next: Next<'_, JobResult>) -> JobOutcome {
        let name = breaker_name(submission);
        let attempt = self.attempt(&name, &submission.admission.caller.config.breaker)?;
        let outcome = next.await;
        match &outcome {
            Ok(_) => attempt.end(false),
            Err(problem)
                if problem.code == Code::SandboxFault && problem.origin != ProblemCause::Shortage =>
            {
                attempt.end(true)
            }
            // A refusal or a shortage says nothing of the runtime, either way.
            Err(_) => {}
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::tests::{SECOND, TestClock};

    #[test]
    fn it_opens_probes_one_at_a_time_and_closes() {
        let clock = TestClock::at("2027-01-01T00:00:00Z");
        let settings = &Breaker::default();
        let breakers = Breakers::new(clock.clone());
        let run =
            |fault| breakers.admit("a", settings).map(|probe| breakers.record("a", settings, probe, fault));
        let wait = || breakers.admit("a", settings).unwrap_err().retry_after.unwrap().as_secs();

        [true, true, true, true, false, true, true, true, true, true].into_iter().try_for_each(run).unwrap();
        assert_eq!((wait(), breakers.admit("b", settings)), (60, Ok(false)));

        clock.advance(60 * SECOND);
        run(true).unwrap();
        assert_eq!(wait(), 60);

        clock.advance(60 * SECOND);
        assert_eq!((breakers.admit("a", settings), wait()), (Ok(true), 1));
        breakers.record("a", settings, true, false);
        assert_eq!(breakers.state("a", settings), State::HalfOpen { successes: 1, probing: false });
        run(false).unwrap();
        assert_eq!(breakers.state("a", settings), State::Closed { faults: 0 });
    }
}
