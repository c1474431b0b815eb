//! Refusals in Judge0's words: `{"FIELD": ["reason"]}` for a submission's fields, and otherwise `{"error": "…"}`.

use crate::http::reply;
use crate::job::{Code, Problem};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// Judge0's field for each of cordon's that a translated request can be refused for.
const FIELD_NAMES: [(&str, &str); 8] = [
    ("language", "language_id"),
    ("code", "source_code"),
    ("files", "additional_files"),
    ("a build script", "additional_files"),
    ("args", "command_line_arguments"),
    ("compiler_args", "compiler_options"),
    ("network", "enable_network"),
    ("callback_url", "callback_url"),
];

pub type FieldErrors = BTreeMap<&'static str, Vec<String>>;

/// Why a submission was not queued.
pub enum Refusal {
    Fields(FieldErrors),
    Other(Problem),
}

impl Refusal {
    pub fn field(name: &'static str, why: impl Into<String>) -> Self {
        Self::Fields(FieldErrors::from([(name, vec![why.into()])]))
    }

    pub fn code(&self) -> Code {
        match self {
            Self::Fields(_) => Code::Invalid,
            Self::Other(problem) => problem.code,
        }
    }

    pub fn body(&self) -> Value {
        match self {
            Self::Fields(errors) => json!(errors),
            Self::Other(problem) => body_of(problem),
        }
    }

    pub fn with_body(self, body: Value) -> Response {
        let mut response = Problem::new(self.code(), "").into_response();
        // Without its problem, the response is not reworded again.
        response.extensions_mut().remove::<Problem>();
        reply::reworded(response, self.code().status(), body)
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        if matches!(problem.code, Code::Invalid | Code::TooLarge | Code::Forbidden)
            && let Some((field, why)) = problem.detail.split_once(": ")
            && let Some((_, theirs)) = FIELD_NAMES.iter().find(|(ours, _)| field.starts_with(ours))
        {
            return Self::field(theirs, why);
        }
        Self::Other(problem)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        match self {
            Self::Other(problem) => problem.into_response(),
            Self::Fields(_) => {
                let body = self.body();
                self.with_body(body)
            }
        }
    }
}

/// A problem that Judge0 answers with 400.
pub fn bad_request(why: impl Into<String>) -> Problem {
    Problem::new(Code::Malformed, why)
}

fn body_of(problem: &Problem) -> Value {
    let error = match problem.code {
        Code::QueueFull => "queue is full",
        Code::Unauthorized => "send a valid key in the header X-Auth-Token",
        _ => &problem.detail,
    };
    json!({ "error": error })
}

pub async fn reword(response: Response) -> Response {
    match response.extensions().get::<Problem>().cloned() {
        Some(problem) => reply::reworded(response, problem.code.status(), body_of(&problem)),
        None => response,
    }
}
