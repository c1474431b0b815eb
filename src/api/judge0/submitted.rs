//! A submission's note: its request with the defaults filled in, under Judge0's names.

use super::limits::SubmissionLimits;
use serde::{Deserialize, Serialize};

/// `source_code`, `stdin`, `expected_output` and `additional_files` are in base64.
#[derive(Serialize, Deserialize)]
pub struct Submitted {
    pub language_id: u64,
    pub language_name: String,
    pub source_code: Option<String>,
    pub stdin: Option<String>,
    pub expected_output: Option<String>,
    pub additional_files: Option<String>,
    pub compiler_options: Option<String>,
    pub command_line_arguments: Option<String>,
    pub redirect_stderr_to_stdout: bool,
    pub enable_network: bool,
    pub callback_url: Option<String>,
    pub created_at: i64,
    pub limits: SubmissionLimits,
}
