//! Adds finished work to its request's trace. The spans are made afterwards, from the result's timings.

use super::report::{Report, Reportable, Subject};
use crate::job::{Problem, name_of};
use crate::trace::Span;
use std::time::{Duration, SystemTime};

/// `elapsed` is the time since the work was submitted.
pub fn record(subject: &Subject, outcome: &Result<impl Reportable, Problem>, elapsed: Duration) {
    let Some(mut span) = Span::child_of_current("job") else { return };
    let end = SystemTime::now();
    span.start = end - elapsed;
    span.set_text("cordon.job.id", &subject.control.id);
    span.set_text("cordon.tenant", subject.admission.caller.tenant.name());
    span.set_text("cordon.runtime", subject.language);
    span.set_text("cordon.policy", subject.policy);
    span.set_integer("cordon.job.attempts", subject.admission.ledger().attempts.into());
    let report = match outcome {
        Ok(result) => result.report(),
        Err(problem) => return span.fail(name_of(&problem.code)),
    };
    span.set_text("cordon.job.status", name_of(&report.status));
    if let Some(start) = report.start {
        span.set_text("cordon.job.start", name_of(&start));
    }
    if report.is_session_run {
        span.name = "session run".to_owned();
    }
    add_steps(&span, &report, end);
}

/// The wait is placed at the job's start, and the last attempt's steps at its end. The gap between them is the time
/// for getting cells, and for earlier attempts.
fn add_steps(job: &Span, report: &Report, end: SystemTime) {
    let add = |name, from: SystemTime, to: SystemTime| {
        let mut step = job.child(name);
        step.start = from.max(job.start);
        step.end = Some(to.min(end));
    };
    add("queue", job.start, job.start + duration(report.queue_ms));
    let run_ms = if report.has_run() { Some(report.wall_ms) } else { None };
    let mut step_end = end;
    for (name, wall_ms) in [("checker", report.checker_ms), ("run", run_ms), ("compile", report.compile_ms)] {
        if let Some(wall_ms) = wall_ms {
            let step_start = step_end - duration(wall_ms);
            add(name, step_start, step_end);
            step_end = step_start;
        }
    }
}

fn duration(milliseconds: f64) -> Duration {
    Duration::try_from_secs_f64(milliseconds / 1000.0).unwrap_or_default()
}
