//! What a job did, in the shape that clients get.

use base64::{Engine, engine::general_purpose::STANDARD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Ok,
    Error,
    Signaled,
    Timeout,
    CpuLimit,
    MemoryLimit,
    OutputLimit,
    PolicyViolation,
    CompileError,
    Cancelled,
    #[default]
    Interrupted,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct JobResult {
    pub id: String,
    pub status: Status,
    /// For a request with an expected output or a checker.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    pub exit_code: Option<i32>,
    pub signal: Option<String>,
    pub message: Option<String>,
    pub stdout: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stdout_base64: Option<String>,
    pub stderr: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stderr_base64: Option<String>,
    pub truncated: bool,
    pub files: Vec<OutputFile>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub files_truncated: bool,
    pub denied: Vec<Denied>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compile: Option<Compiled>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checker: Option<Checked>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network: Option<super::Network>,
    #[serde(flatten, skip_deserializing)]
    pub session: Option<SessionRun>,
    pub attempts: u32,
    pub usage: Usage,
    pub isolation: Isolation,
    /// The paths of input files that the job deleted.
    #[serde(skip)]
    pub removed_files: Vec<String>,
    /// How long it took to get a cell.
    #[serde(skip)]
    pub start_time: std::time::Duration,
}

impl JobResult {
    /// The result of a job that never ran, or of whose run nothing is known.
    pub fn unstarted(id: String, status: Status, message: &str) -> Self {
        Self { id, status, message: Some(message.to_owned()), ..Self::default() }
    }

    /// The result of a job that was running when its daemon crashed, and that is not safe to run again.
    pub fn died(id: String) -> Self {
        let message =
            "The daemon died during this job, which may have had effects; check, then send it as a new one.";
        Self::unstarted(id, Status::Interrupted, message)
    }

    pub fn cancelled(id: String) -> Self {
        Self::unstarted(id, Status::Cancelled, "The job was cancelled.")
    }

    /// For a request that asked for grading: a job that did not end well has its status as its verdict.
    pub fn mark_graded(&mut self) {
        if self.status != Status::Ok {
            self.verdict = Some(Verdict::NotJudged(self.status));
        }
    }

    /// Exactly what the job wrote.
    pub fn stdout_bytes(&self) -> Vec<u8> {
        match &self.stdout_base64 {
            Some(encoded) => STANDARD.decode(encoded).expect("`encode_stream` wrote it"),
            None => self.stdout.clone().into_bytes(),
        }
    }

    /// The CPU time of the job, of its compiler if that ran for this result, and of its checker.
    pub fn charged_cpu_ms(&self) -> f64 {
        // Without a CPU controller, wall time is the nearest measure.
        self.charged_runs().map(|usage| usage.cpu_ms.unwrap_or(usage.wall_ms)).sum()
    }

    /// The wall time of the same runs as [`Self::charged_cpu_ms`].
    pub fn charged_wall_ms(&self) -> f64 {
        self.charged_runs().map(|usage| usage.wall_ms).sum()
    }

    fn charged_runs(&self) -> impl Iterator<Item = Usage> {
        let compiler = self.compile.iter().filter(|compile| !compile.reused).map(|compile| compile.usage);
        let checker = self.checker.iter().map(|checker| checker.usage);
        compiler.chain(checker).chain([self.usage])
    }

    pub fn add_to_message(&mut self, sentence: &str) {
        self.message = Some(match self.message.take() {
            Some(earlier) => format!("{earlier} {sentence}"),
            None => sentence.to_owned(),
        });
    }

    /// A stream's text, and its exact bytes in base64 where the text is lossy.
    pub fn encode_stream(bytes: Vec<u8>) -> (String, Option<String>) {
        match String::from_utf8(bytes) {
            Ok(text) => (text, None),
            Err(error) => {
                let bytes = error.as_bytes();
                (String::from_utf8_lossy(bytes).into_owned(), Some(STANDARD.encode(bytes)))
            }
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct OutputFile {
    pub path: String,
    /// The path's own bytes, given only if they are not UTF-8. `path` is then a stand-in that no other file has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path_base64: Option<String>,
    pub size: u64,
    /// Absent with `return_files: "names"`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content_base64: Option<String>,
    /// For `--out`.
    #[serde(skip)]
    pub executable: bool,
}

impl OutputFile {
    pub fn new(path: String, content: &[u8]) -> Self {
        Self {
            path,
            path_base64: None,
            size: content.len() as u64,
            content_base64: Some(STANDARD.encode(content)),
            executable: false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Denied {
    pub syscall: String,
    pub count: u32,
}

/// The compiler's own run.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Compiled {
    pub status: Status,
    pub usage: Usage,
    pub stderr: String,
    /// It was done, and charged, for an earlier case, attempt or job of this tenant.
    pub reused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Accepted,
    WrongAnswer,
    /// The job ended well, but its checker gave no judgement.
    CheckerError,
    /// The job's status, which is not `ok`.
    #[serde(untagged)]
    NotJudged(Status),
}

/// The checker's own run.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Checked {
    pub status: Status,
    pub exit_code: Option<i32>,
    /// The start of what it printed: stdout, then stderr.
    pub output: String,
    /// Whether its compiler ran for this result. If so, `usage.cpu_ms` includes the compiler's.
    pub compiled: bool,
    pub usage: Usage,
}

/// What a run in a session adds to its result.
#[derive(Clone, Debug, Default, Serialize, JsonSchema)]
pub struct SessionRun {
    pub value: Option<String>,
    pub images: Vec<Image>,
    /// Every displayed value, in order.
    pub outputs: Vec<Displayed>,
    /// Which of `outputs` is the last expression's value, counted from 0.
    pub value_output: Option<usize>,
    /// The exception that ended the run, if one did.
    pub error: Option<RunError>,
    pub state_lost: bool,
}

/// One value in each form that it offers, by media type, as in Jupyter. PNG and JPEG are in base64.
pub type Displayed = std::collections::BTreeMap<String, serde_json::Value>;

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RunError {
    /// Its class, such as `KeyError`.
    pub name: String,
    /// Its message.
    pub value: String,
    /// As it was written to stderr.
    pub traceback: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Image {
    mime: String,
    content_base64: String,
}

/// A figure that could not be measured is `None`, never 0.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Usage {
    pub wall_ms: f64,
    pub cpu_ms: Option<f64>,
    /// How long it was ready to run and had no core.
    #[serde(default)]
    pub cpu_wait_ms: Option<f64>,
    pub memory_peak_bytes: Option<u64>,
    pub queue_ms: f64,
}

impl Usage {
    /// Milliseconds, to the microsecond.
    pub fn ms(duration: std::time::Duration) -> f64 {
        duration.as_micros() as f64 / 1000.0
    }
}

/// The layers that held.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Isolation {
    pub namespaces: Vec<String>,
    pub cgroup: Option<String>,
    pub landlock_abi: Option<u32>,
    pub seccomp: bool,
    pub policy: String,
    pub policy_sha256: String,
    pub start: Start,
    /// Absent for the host's interpreters.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub environment: Option<String>,
    /// Layers that the host lacks and the operator waived. For a session, `disk_limit` if its disk has no hard limit.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub missing: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Start {
    #[default]
    Cold,
    Warm,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_verdict_is_one_word_whether_or_not_it_is_a_status() {
        for (verdict, text) in [
            (Verdict::WrongAnswer, r#""wrong_answer""#),
            (Verdict::NotJudged(Status::Timeout), r#""timeout""#),
        ] {
            assert_eq!(serde_json::to_string(&verdict).unwrap(), text);
            assert_eq!(serde_json::from_str::<Verdict>(text).unwrap(), verdict);
        }
    }
}
