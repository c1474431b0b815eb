//! Why a call gave no good result, in words for a model.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use std::time::Duration;

/// More would only fill the model's context.
const MAX_FAULTS: usize = 50;

/// The stable `error_code`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ToolErrorKind {
    InvalidArguments,
    NotFound,
    TooLarge,
    /// The caller's code failed, or was stopped.
    CodeFailed,
    Timeout,
    Cancelled,
    Interrupted,
    EgressRefused,
    /// The upstream refused the request as it is.
    UpstreamRefused,
    UpstreamUnavailable,
    InvalidResult,
    ToolFailed,
}

impl ToolErrorKind {
    /// Whether the same call might succeed, and what to do next.
    pub fn advice(self) -> (bool, &'static str) {
        match self {
            Self::InvalidArguments => (false, "Correct the arguments, and call again."),
            Self::NotFound => (false, "Check the name or id."),
            Self::TooLarge => (false, "Ask for less, or split it up."),
            Self::CodeFailed => (false, "Read the result's stderr and message, and correct the code."),
            Self::Timeout => (true, "Ask for less work, or try again."),
            Self::Cancelled => (true, "Call again if it is still wanted."),
            Self::Interrupted => (false, "Check whether it took effect before calling again."),
            Self::EgressRefused => (false, "Use an allowed address, or ask the operator to allow this one."),
            Self::UpstreamRefused => (false, "Change the arguments, or tell the operator."),
            Self::UpstreamUnavailable => (true, "Wait, then try again."),
            Self::InvalidResult | Self::ToolFailed => (false, "Use another tool, or tell the operator."),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct FieldFault {
    pub field: String,
    pub expected: String,
}

#[derive(Debug)]
pub struct Failure {
    pub kind: ToolErrorKind,
    pub message: String,
    pub faults: Vec<FieldFault>,
    pub retry_after: Option<Duration>,
    /// A partial result to return with the error, such as a failed program's output.
    pub result: Option<Box<Value>>,
}

impl Failure {
    pub fn new(kind: ToolErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), faults: Vec::new(), retry_after: None, result: None }
    }

    pub fn arguments(mut faults: Vec<FieldFault>) -> Self {
        faults.truncate(MAX_FAULTS);
        let each: Vec<_> =
            faults.iter().map(|fault| format!("{}: {}", fault.field, fault.expected)).collect();
        Self {
            faults,
            ..Self::new(
                ToolErrorKind::InvalidArguments,
                format!("The arguments are not valid. {}.", each.join("; ")),
            )
        }
    }

    pub fn field(field: impl Into<String>, expected: impl Into<String>) -> Self {
        Self::arguments(vec![FieldFault { field: field.into(), expected: expected.into() }])
    }

    pub fn with(self, result: Value) -> Self {
        Self { result: Some(result.into()), ..self }
    }
}
