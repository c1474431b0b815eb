//! How a request asks for a job's output to be judged.

use super::{FileRequest, LimitChoices};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How stdout is compared with the expected output.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Compare {
    /// White space at the end of each line, and of the whole, is ignored.
    Lines,
    /// Byte for byte.
    Exact,
    /// The words between white space.
    Tokens,
}

/// A program that judges a job's output. Its arguments name three files: the input, the output, and the
/// expected output.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `language` and `code`")]
pub struct CheckerRequest {
    pub language: String,
    pub code: String,
    pub files: Option<Vec<FileRequest>>,
    pub limits: Option<LimitChoices>,
    pub policy: Option<String>,
}
