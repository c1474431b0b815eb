//! Tries again after a sandbox fault, and after endings that the request names.

use super::admission::Next;
use super::submission::{JobOutcome, Submission};
use crate::config::tuning::Retry;
use crate::job::{Code, JobResult};
use backon::{BackoffBuilder, ExponentialBuilder};
use std::time::Duration;

/// backon's own jitter can double a delay, so it is added here.
pub fn delays(settings: Retry, attempts: u64) -> impl Iterator<Item = Duration> {
    let backoff = ExponentialBuilder::new()
        .with_min_delay(settings.first_delay.min(settings.max_delay))
        .with_max_delay(settings.max_delay)
        .with_max_times(attempts as usize - 1);
    backoff.build().map(move |delay| {
        let either_way = f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX) * 2.0 - 1.0;
        delay.mul_f64(1.0 + settings.jitter * either_way)
    })
}

/// `attempt` makes one attempt each time that it is called.
pub async fn around<'a>(submission: &Submission, attempt: impl Fn() -> Next<'a, JobResult>) -> JobOutcome {
    let mut delays = delays(submission.admission.caller.config.retry, submission.most_attempts);
    let mut outcome = attempt().await;
    while is_worth_retrying(submission, &outcome) {
        let Some(delay) = delays.next() else { break };
        if submission.control.cancel.run_until_cancelled(tokio::time::sleep(delay)).await.is_none() {
            break;
        }
        match attempt().await {
            // The earlier fault tells the caller more than that the breaker has opened.
            Err(problem) if problem.code == Code::BreakerOpen => break,
            // An earlier result is more use than a later fault.
            Err(_) if outcome.is_ok() => {}
            newer => outcome = newer,
        }
    }
    let attempts = submission.admission.ledger().attempts;
    outcome.map(|result| JobResult { attempts, ..result })
}

fn is_worth_retrying(submission: &Submission, outcome: &JobOutcome) -> bool {
    match outcome {
        Ok(result) => submission.retry.as_ref().is_some_and(|retry| retry.covers(result)),
        Err(problem) => problem.code == Code::SandboxFault && !submission.has_effects(),
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{attempt, submission};
    use super::*;
    use crate::job::Status;
    use tokio::time::Instant;

    #[test]
    fn delays_double_up_to_the_cap_within_the_jitter() {
        let runs: Vec<Vec<_>> = (0..50).map(|_| delays(Retry::default(), 8).collect()).collect();
        for run in &runs {
            let expected = [1.0, 2.0, 4.0, 8.0, 16.0, 30.0, 30.0];
            assert_eq!(run.len(), expected.len());
            assert!(
                run.iter()
                    .zip(expected)
                    .all(|(delay, base)| (delay.as_secs_f64() / base - 1.0).abs() <= 0.2001)
            );
        }
        let second = Duration::from_secs(1);
        assert!(runs.iter().any(|run| run[0] < second) && runs.iter().any(|run| run[0] > second));
    }

    #[tokio::test(start_paused = true)]
    async fn only_faults_and_named_endings_are_retried() {
        let timeouts = serde_json::from_str(r#"{"statuses": ["timeout"], "attempts": 2}"#).unwrap();
        for (ending, retry, attempts, seconds) in [
            (None, None, 3, 3),
            (Some(Status::Timeout), None, 1, 0),
            (Some(Status::Timeout), Some(&timeouts), 2, 1),
            (Some(Status::Error), Some(&timeouts), 1, 0),
        ] {
            let submission = submission("retry.jitter = 0", None, retry.cloned());
            let started = Instant::now();
            let outcome = around(&submission, || attempt(&submission, ending)).await;
            assert_eq!(
                (submission.admission.ledger().attempts, started.elapsed().as_secs()),
                (attempts, seconds)
            );
            assert_eq!(outcome.ok().map(|result| result.attempts), ending.map(|_| attempts));
        }
    }
}
