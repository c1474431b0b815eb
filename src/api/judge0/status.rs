//! A job's result in Judge0's terms.

use crate::job::{JobResult, Problem, Status, Verdict, decode_base64};
use crate::runner::signal_number;
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Clone, Copy, Default)]
pub enum SubmissionStatus {
    #[default]
    InQueue = 1,
    Processing,
    Accepted,
    WrongAnswer,
    TimeLimitExceeded,
    CompilationError,
    Sigsegv,
    Sigxfsz,
    Sigfpe,
    Sigabrt,
    NonZeroExit,
    OtherRuntimeError,
    InternalError,
}

/// By id, from 1. The last is for an uploaded executable, which cordon does not take.
pub const DESCRIPTIONS: [&str; 14] = [
    "In Queue",
    "Processing",
    "Accepted",
    "Wrong Answer",
    "Time Limit Exceeded",
    "Compilation Error",
    "Runtime Error (SIGSEGV)",
    "Runtime Error (SIGXFSZ)",
    "Runtime Error (SIGFPE)",
    "Runtime Error (SIGABRT)",
    "Runtime Error (NZEC)",
    "Runtime Error (Other)",
    "Internal Error",
    "Exec Format Error",
];

/// Judge0's name for each limit that a result's message can name.
const LIMIT_NAMES: [(&str, &str); 5] = [
    ("limits.timeout_ms", "wall_time_limit"),
    ("limits.memory_mb", "memory_limit"),
    ("limits.stack_mb", "stack_limit"),
    ("limits.processes", "max_processes_and_or_threads"),
    ("limits.output_bytes", "max_file_size"),
];

pub fn describe(id: usize) -> Value {
    json!({ "id": id, "description": DESCRIPTIONS[id - 1] })
}

/// What is known of a submission's run. An empty stream is shown as null.
#[derive(Default)]
pub struct Outcome {
    pub status: SubmissionStatus,
    pub stdout: Vec<u8>,
    pub stderr: Vec<u8>,
    pub compile_output: Vec<u8>,
    pub message: String,
    pub exit_code: Option<i32>,
    pub exit_signal: Option<i32>,
    pub cpu_ms: Option<f64>,
    pub wall_ms: Option<f64>,
    pub memory_bytes: Option<u64>,
}

/// What is stored for a job that was refused after it had been queued.
#[derive(Deserialize)]
struct Rejected {
    message: String,
}

impl Outcome {
    pub fn unfinished(is_running: bool) -> Self {
        let status = if is_running { SubmissionStatus::Processing } else { SubmissionStatus::InQueue };
        Self { status, ..Self::default() }
    }

    /// `cpu_time_limit` is in seconds, and without the extra time that the job was given.
    pub fn of(stored_result: &[u8], cpu_time_limit: f64) -> Result<Self, Problem> {
        let Ok(result) = serde_json::from_slice::<JobResult>(stored_result) else {
            let Rejected { message } = serde_json::from_slice(stored_result).map_err(Problem::fault)?;
            return Ok(Self { status: SubmissionStatus::InternalError, message, ..Self::default() });
        };
        let exit_signal = result.signal.as_deref().and_then(signal_number);
        let is_over_time = result.usage.cpu_ms.is_some_and(|used| used > cpu_time_limit * 1000.0);
        let status = status_of(&result, exit_signal, is_over_time);
        let unstarted = Self {
            status,
            message: message_of(&result, status),
            compile_output: result.compile.map(|compile| compile.stderr.into_bytes()).unwrap_or_default(),
            ..Self::default()
        };
        if matches!(status, SubmissionStatus::CompilationError | SubmissionStatus::InternalError) {
            return Ok(unstarted);
        }
        Ok(Self {
            stdout: exact_bytes(result.stdout, result.stdout_base64)?,
            stderr: exact_bytes(result.stderr, result.stderr_base64)?,
            exit_code: result.exit_code,
            exit_signal,
            cpu_ms: result.usage.cpu_ms,
            wall_ms: Some(result.usage.wall_ms),
            memory_bytes: result.usage.memory_peak_bytes,
            ..unstarted
        })
    }
}

fn status_of(result: &JobResult, signal: Option<i32>, is_over_time: bool) -> SubmissionStatus {
    match result.status {
        Status::Cancelled | Status::Interrupted => SubmissionStatus::InternalError,
        Status::CompileError => SubmissionStatus::CompilationError,
        Status::Timeout | Status::CpuLimit => SubmissionStatus::TimeLimitExceeded,
        // It ended within its extra time.
        _ if is_over_time => SubmissionStatus::TimeLimitExceeded,
        Status::Ok => match result.verdict {
            None | Some(Verdict::Accepted) => SubmissionStatus::Accepted,
            Some(_) => SubmissionStatus::WrongAnswer,
        },
        Status::Error => SubmissionStatus::NonZeroExit,
        // Judge0's stdout is a file, so too much output meets the limit on a file's size.
        Status::OutputLimit => SubmissionStatus::Sigxfsz,
        Status::MemoryLimit | Status::PolicyViolation => SubmissionStatus::OtherRuntimeError,
        Status::Signaled => match signal {
            Some(libc::SIGSEGV) => SubmissionStatus::Sigsegv,
            Some(libc::SIGXFSZ) => SubmissionStatus::Sigxfsz,
            Some(libc::SIGFPE) => SubmissionStatus::Sigfpe,
            Some(libc::SIGABRT) => SubmissionStatus::Sigabrt,
            _ => SubmissionStatus::OtherRuntimeError,
        },
    }
}

fn message_of(result: &JobResult, status: SubmissionStatus) -> String {
    let mut own = result.message.clone().unwrap_or_default();
    for (ours, theirs) in LIMIT_NAMES {
        own = own.replace(ours, theirs);
    }
    let compiler_status = result.compile.as_ref().map(|compile| compile.status);
    match (status, result.exit_code) {
        (SubmissionStatus::Accepted | SubmissionStatus::WrongAnswer, _) => String::new(),
        // `compile_output` says it all.
        (SubmissionStatus::CompilationError, _) if compiler_status == Some(Status::Error) => String::new(),
        (SubmissionStatus::TimeLimitExceeded, _) if result.status != Status::Timeout => {
            "Time limit exceeded".to_owned()
        }
        (SubmissionStatus::NonZeroExit, Some(code)) if own.is_empty() => {
            format!("Exited with error status {code}")
        }
        (SubmissionStatus::NonZeroExit, Some(code)) => format!("Exited with error status {code}. {own}"),
        _ => own,
    }
}

fn exact_bytes(text: String, base64: Option<String>) -> Result<Vec<u8>, Problem> {
    match base64 {
        Some(encoded) => decode_base64(&encoded).map_err(Problem::fault),
        None => Ok(text.into_bytes()),
    }
}
