//! Words the kernel's evidence as a result.

use super::captured::Captured;
use super::control::Stream;
use super::stack_overflow;
use crate::job::{Denied, Isolation, JobResult, Limits, Status, Usage};
use crate::policy::syscalls::Arch;
use nix::sys::signal::Signal;
use wire::{Cause, Exit, MOST_REFUSALS, Outcome, RefusedCall, Violation};

pub fn result(
    id: String,
    limits: &Limits,
    outcome: Outcome,
    mut captured: Captured,
    isolation: Isolation,
) -> JobResult {
    let status = match (outcome.cause, outcome.exit) {
        // Overflow is seen on this side, which then stops the job, if it has not ended by itself.
        (None | Some(Cause::Cancelled), _) if captured.overflowed.is_some() => Status::OutputLimit,
        (Some(Cause::Timeout), _) => Status::Timeout,
        (Some(Cause::CpuLimit), _) => Status::CpuLimit,
        (Some(Cause::MemoryLimit), _) => Status::MemoryLimit,
        (Some(Cause::Violation(_)), _) => Status::PolicyViolation,
        (Some(Cause::Cancelled), _) => Status::Cancelled,
        (None, Some(Exit::Code(0))) => Status::Ok,
        (None, Some(Exit::Signal(_))) => Status::Signaled,
        (None, _) => Status::Error,
    };
    let (exit_code, signal) = match outcome.exit {
        Some(Exit::Code(code)) => (Some(code), None),
        Some(Exit::Signal(number)) => (None, Some(signal_name(number))),
        None => (None, None),
    };
    let usage = usage(&outcome);
    let sentences = [
        ending(status, limits, &outcome, &captured, signal.as_deref()),
        limit_met(status, limits, &outcome, &captured.stderr),
    ];
    let message = sentences.into_iter().flatten().reduce(|first, second| format!("{first} {second}"));
    let (stdout, stdout_base64) = JobResult::encode_stream(std::mem::take(&mut captured.stdout));
    let (stderr, stderr_base64) = JobResult::encode_stream(captured.stderr);
    JobResult {
        id,
        status,
        exit_code,
        signal,
        message,
        stdout,
        stdout_base64,
        stderr,
        stderr_base64,
        truncated: captured.overflowed.is_some() || captured.has_gap,
        files_truncated: outcome.files_truncated,
        denied: outcome.refused.into_iter().map(denied).collect(),
        attempts: 1,
        usage,
        isolation,
        ..JobResult::default()
    }
}

pub fn usage(outcome: &Outcome) -> Usage {
    Usage {
        wall_ms: Usage::ms(outcome.wall),
        cpu_ms: outcome.cpu.map(Usage::ms),
        cpu_wait_ms: outcome.cpu_wait.map(Usage::ms),
        memory_peak_bytes: outcome.memory_peak_bytes,
        queue_ms: 0.0,
    }
}

pub fn denied((call, count): (RefusedCall, u32)) -> Denied {
    let syscall = match call {
        RefusedCall::Number(number) => call_name(number),
        RefusedCall::Foreign => "32-bit or x32 call".to_owned(),
        RefusedCall::Others => "others".to_owned(),
    };
    Denied { syscall, count }
}

fn call_name(number: u32) -> String {
    Arch::NATIVE.name_of(number).map_or_else(|| format!("syscall_{number}"), String::from)
}

pub fn signal_name(number: i32) -> String {
    match Signal::try_from(number) {
        Ok(signal) => signal.as_str().to_owned(),
        Err(_) if number == libc::SIGRTMIN() => "SIGRTMIN".to_owned(),
        Err(_) => format!("SIGRTMIN{:+}", number - libc::SIGRTMIN()),
    }
}

/// The inverse of the names in results.
pub fn signal_number(name: &str) -> Option<i32> {
    (1..=libc::SIGRTMAX()).find(|number| signal_name(*number) == name)
}

/// Why the job was stopped, if it was.
fn ending(
    status: Status,
    limits: &Limits,
    outcome: &Outcome,
    captured: &Captured,
    signal: Option<&str>,
) -> Option<String> {
    let Limits { timeout_ms, memory_mb, output_bytes, .. } = limits;
    Some(match status {
        Status::Timeout if was_starved(outcome, limits) => format!(
            "The job was stopped after {} ms, of which it spent {} waiting for a core, since the host is \
             overloaded; send it again later.",
            outcome.wall.as_millis(),
            outcome.cpu_wait?.as_millis()
        ),
        Status::Timeout => {
            format!("The job was stopped after {timeout_ms} ms; make it faster or raise limits.timeout_ms.")
        }
        Status::CpuLimit => {
            format!(
                "The job used up its {} ms of CPU time; do less work or raise limits.cpu_ms.",
                limits.cpu_ms?
            )
        }
        Status::MemoryLimit => format!(
            "The job ran out of memory under a limit of {memory_mb} MiB, which counts the files that it wrote; \
             use less or raise limits.memory_mb."
        ),
        Status::OutputLimit => format!(
            "The job wrote more than {output_bytes} bytes to {}; print less or raise limits.output_bytes.",
            if captured.overflowed == Some(Stream::Stderr) { "stderr" } else { "stdout" }
        ),
        Status::PolicyViolation => {
            let Some(Cause::Violation(violation)) = outcome.cause else { return None };
            let what = match violation {
                Violation::Call(number) => format!("called {}", call_name(number)),
                Violation::ForeignCall => "made a 32-bit or x32 system call".to_owned(),
                Violation::TooManyRefusals => format!("made more than {MOST_REFUSALS} refused system calls"),
            };
            format!("The job was stopped because it {what}, which its policy forbids.")
        }
        Status::Cancelled => "The job was cancelled.".to_owned(),
        // A runtime that cannot start a thread aborts, so the limit says more than the signal.
        Status::Signaled if outcome.ran_out_of_processes => return None,
        Status::Signaled => format!("The job was ended by {}, which the sandbox did not send.", signal?),
        Status::Ok | Status::Error | Status::CompileError | Status::Interrupted => return None,
    })
}

/// Whether a job timed out well short of its timeout, because it had waited for a core for as long as is forgiven.
fn was_starved(outcome: &Outcome, limits: &Limits) -> bool {
    let counted = outcome.wall.saturating_sub(outcome.cpu_wait.unwrap_or_default());
    counted < std::time::Duration::from_millis(limits.timeout_ms).mul_f64(0.9)
}

/// Names a limit that does not stop a job but makes its calls fail, if the job met one and then failed.
fn limit_met(status: Status, limits: &Limits, outcome: &Outcome, stderr: &[u8]) -> Option<String> {
    let Limits { processes, disk_mb, .. } = limits;
    if !matches!(status, Status::Error | Status::Signaled | Status::Timeout | Status::CpuLimit) {
        None
    } else if outcome.ran_out_of_processes {
        Some(format!(
            "The job failed after reaching its limit of {processes} processes and threads; start fewer or raise \
             limits.processes."
        ))
    } else if outcome.disk.full {
        Some(format!(
            "The job failed after filling its {disk_mb} MiB of disk; write less, or fewer files, or raise \
             limits.disk_mb."
        ))
    } else if mentions_full_disk(stderr) {
        // The kernel keeps no count of ENOSPC, and programs often remove the file that did not fit.
        Some(format!(
            "The job reported a full disk, and has {disk_mb} MiB; write less or raise limits.disk_mb."
        ))
    } else if matches!(status, Status::Error | Status::Signaled) {
        stack_overflow::advice(outcome.exit, stderr, limits.stack_mb)
    } else {
        None
    }
}

fn mentions_full_disk(stderr: &[u8]) -> bool {
    let last_lines = &stderr[stderr.len().saturating_sub(4096)..];
    String::from_utf8_lossy(last_lines).to_lowercase().contains("no space left on device")
}
