//! Why a request got no result.

use serde::{Deserialize, Serialize};
use std::fmt;
use std::time::Duration;

/// Declares each stable code with its HTTP status, whether to retry, its title and what to do next.
macro_rules! codes {
    ($($name:ident: $status:literal, $retryable:literal, $title:literal, $action:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, schemars::JsonSchema)]
        #[serde(rename_all = "snake_case")]
        pub enum Code { $($name),* }

        impl Code {
            pub fn status(self) -> u16 { match self { $(Self::$name => $status),* } }
            pub fn retryable(self) -> bool { match self { $(Self::$name => $retryable),* } }
            pub fn title(self) -> &'static str { match self { $(Self::$name => $title),* } }
            pub fn action(self) -> &'static str { match self { $(Self::$name => $action),* } }
        }
    };
}

codes! {
    Malformed: 400, false, "Malformed request", "Send one complete JSON object, in UTF-8.";
    Unauthorized: 401, false, "No valid key", "Send the header `Authorization: Bearer KEY`.";
    Forbidden: 403, false, "Not allowed", "Ask the operator, or use what `detail` lists.";
    NotFound: 404, false, "Not found", "Check the path and the id.";
    MethodNotAllowed: 405, false, "Method not allowed", "Use a method that the Allow header lists.";
    RequestTimeout: 408, true, "Request timed out", "Send the whole body without pausing.";
    Conflict: 409, false, "Not in that state", "Look at its state, which `detail` gives.";
    TooLarge: 413, false, "Too large", "Send less than the limit that `detail` states.";
    WrongNode: 421, true, "Another node has it", "Send the request to the address in the Location header.";
    Invalid: 422, false, "Invalid request", "Correct the field that `detail` names.";
    IdempotencyMismatch: 422, false, "Key already used", "Use a new Idempotency-Key for a new request.";
    RateLimited: 429, true, "Too many requests", "Wait `retry_after_ms`, then send it again.";
    QuotaExceeded: 429, true, "Quota used up", "Wait `retry_after_ms` for the reset, or ask the operator for more.";
    QueueFull: 503, true, "Queue full", "Wait for some of your jobs to end, then send it again.";
    BreakerOpen: 503, true, "Paused after faults", "Wait `retry_after_ms`, or use another node.";
    StoreDown: 503, true, "Store not available", "Try again shortly. With an Idempotency-Key, that is always safe.";
    SandboxFault: 500, true, "Sandbox fault", "Try again. If it lasts, the operator should run `cordon doctor`.";
    BadGateway: 502, true, "No answer from the session", "Check that a server listens on that port in the session.";
    DiskFull: 507, true, "Disk full", "Remove files or sessions, or ask the operator for more room.";
    Unavailable: 503, true, "Not available", "Try again shortly, or use another node.";
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Problem {
    pub code: Code,
    pub detail: String,
    pub retry_after: Option<Duration>,
    /// Where to send the request instead.
    pub location: Option<Box<str>>,
    #[serde(skip)]
    pub origin: ProblemCause,
}

/// What the layers need to know of a problem, beside its code.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ProblemCause {
    #[default]
    Other,
    /// The host ran out of something, which says nothing of the runtime's health.
    Shortage,
    /// The job has to wait for its template, and should be tried again.
    TemplateStarting,
}

impl Problem {
    pub fn new(code: Code, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into(), retry_after: None, location: None, origin: ProblemCause::Other }
    }

    pub fn invalid(field: impl fmt::Display, why: impl fmt::Display) -> Self {
        Self::new(Code::Invalid, format!("{field}: {why}"))
    }

    pub fn too_large(field: impl fmt::Display, why: impl fmt::Display) -> Self {
        Self::new(Code::TooLarge, format!("{field}: {why}"))
    }

    /// The sandbox failed, not the job.
    pub fn fault(cause: impl fmt::Display) -> Self {
        Self::new(Code::SandboxFault, format!("{cause:#}"))
    }

    /// The job has not run, for want of something that will be free again.
    pub fn shortage(what: impl fmt::Display) -> Self {
        let detail = format!(
            "the daemon has no room for this now ({what}); if that lasts, the operator should raise its limits \
             on open files and tasks"
        );
        let problem = Self::new(Code::Unavailable, detail).retry_after(Duration::from_secs(1));
        Self { origin: ProblemCause::Shortage, ..problem }
    }

    pub fn stopping() -> Self {
        Self::new(Code::Unavailable, "the daemon is stopping").retry_after(Duration::from_secs(1))
    }

    pub fn retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)
    }
}

impl std::error::Error for Problem {}
