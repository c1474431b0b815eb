//! How a request asks for a job's output to be judged, and the judgement.

use super::{FileRequest, LimitChoices, Status, Usage};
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
    /// `cpu_ms` includes its compiler's, if that ran for this result.
    pub usage: Usage,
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
