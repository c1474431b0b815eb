//! The files and other bytes that a request brings, as text or in base64.

use super::{Problem, WorkPath};
use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `path` and `content` or `content_base64`")]
pub struct FileRequest {
    pub path: WorkPath,
    pub content: Option<String>,
    pub content_base64: Option<String>,
    /// Saves it with mode 0755.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub executable: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct InputFile {
    pub path: WorkPath,
    pub content: Vec<u8>,
    pub executable: bool,
}

impl FileRequest {
    pub(super) fn decode(self, index: usize) -> Result<InputFile, Problem> {
        let field = format!("files[{index}]");
        if self.content.is_some() == self.content_base64.is_some() {
            return Err(Problem::invalid(field, "give exactly one of `content` and `content_base64`"));
        }
        let content = text_or_base64(&format!("{field}.content"), self.content, self.content_base64)?;
        let executable = self.executable.unwrap_or(false);
        Ok(InputFile { path: self.path, content: content.unwrap_or_default(), executable })
    }
}

/// The bytes of a field that can be given as text, or in base64 under its name with `_base64` added.
pub fn text_or_base64(
    field: &str,
    text: Option<String>,
    encoded: Option<String>,
) -> Result<Option<Vec<u8>>, Problem> {
    match (text, encoded) {
        (text, None) => Ok(text.map(String::into_bytes)),
        (None, Some(encoded)) => {
            decode_base64(&encoded).map(Some).map_err(|why| Problem::invalid(format!("{field}_base64"), why))
        }
        (Some(_), Some(_)) => {
            Err(Problem::invalid(field, format!("give this or `{field}_base64`, not both")))
        }
    }
}

/// Takes base64 as tools write it: with or without padding, and wrapped into lines.
pub fn decode_base64(text: &str) -> Result<Vec<u8>, String> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    LENIENT
        .decode(text)
        .or_else(|_| LENIENT.decode(text.replace(['\r', '\n'], "")))
        .map_err(|error| format!("is not base64: {error}"))
}
