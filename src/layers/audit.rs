//! Records work that was attempted. Refusals are recorded for every route alike, by `services::Refusals`.

use super::admission::Next;
use super::report::{Reportable, Subject};
use crate::audit::{AuditLog, Event, Run, sha256};
use crate::job::Problem;

pub async fn around<T: Reportable>(
    log: &AuditLog,
    subject: &Subject<'_>,
    next: Next<'_, T>,
) -> Result<T, Problem> {
    log.check()?;
    let outcome = next.await;
    let Subject { admission, control, .. } = subject;
    let ledger = admission.ledger();
    if ledger.attempts == 0 {
        return outcome;
    }
    let mut run = Run {
        id: &control.id,
        tenant: admission.caller.tenant.name(),
        user: admission.caller.user.as_deref(),
        key: admission.caller.origin.key.as_deref(),
        peer: admission.caller.origin.peer.as_deref(),
        tool: admission.tool.as_ref().map(|tool| &*tool.name),
        language: subject.language,
        code_sha256: sha256(subject.code),
        policy: subject.policy,
        policy_sha256: None,
        environment: subject.environment,
        volumes: subject.volumes,
        status: None,
        fault: None,
        exit_code: None,
        denied: &[],
        network: None,
        attempts: ledger.attempts,
        cpu_ms: ledger.cpu_ms,
        wall_ms: None,
        memory_peak_bytes: None,
    };
    let network_before_fault;
    match &outcome {
        Ok(result) => {
            let report = result.report();
            run.policy_sha256 = Some(report.policy_sha256);
            run.status = Some(report.status);
            run.exit_code = report.exit_code;
            run.wall_ms = Some(report.wall_ms);
            run.memory_peak_bytes = report.memory_peak_bytes;
            run.denied = report.denied;
            run.network = report.network;
        }
        Err(problem) => {
            network_before_fault = control.proxy.as_ref().map(|proxy| proxy.report());
            run.fault = Some(problem.code);
            run.network = network_before_fault.as_ref();
        }
    }
    log.record(&Event::Run(run));
    outcome
}
