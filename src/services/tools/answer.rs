//! What a call gives back.

use crate::guard::{self, Guard};
use crate::tools::{Failure, FieldFault, Picture, ToolErrorKind};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum CallStatus {
    Ok,
    Error,
}

#[derive(Serialize, JsonSchema)]
pub struct Answer {
    status: CallStatus,
    pub result: Value,
    pub error_code: Option<ToolErrorKind>,
    pub message: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    action: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retryable: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retry_after_ms: Option<u64>,
    /// Each argument that is wrong.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    errors: Vec<FieldFault>,
    /// For a call in a model API's shape: the message to send that model next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reply: Option<Value>,
    /// For a tenant with `guard_tools`: the answer as text for a model, marked as data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wrapped: Option<String>,
    /// It is the `workspace` toolset's, so a model reads only the result's `text`, or else `message`.
    #[serde(skip)]
    pub is_plain: bool,
}

impl From<Result<Value, Failure>> for Answer {
    fn from(outcome: Result<Value, Failure>) -> Self {
        match outcome {
            Ok(result) => Self {
                status: CallStatus::Ok,
                result,
                error_code: None,
                message: None,
                action: None,
                retryable: None,
                retry_after_ms: None,
                errors: Vec::new(),
                reply: None,
                wrapped: None,
                is_plain: false,
            },
            Err(Failure { kind, message, faults, retry_after, result }) => Self {
                status: CallStatus::Error,
                result: result.map(|result| *result).unwrap_or_default(),
                error_code: Some(kind),
                message: Some(message),
                action: Some(kind.advice().1),
                retryable: Some(kind.advice().0),
                retry_after_ms: retry_after.map(|wait| wait.as_millis() as u64),
                errors: faults,
                reply: None,
                wrapped: None,
                is_plain: false,
            },
        }
    }
}

/// The lists in a result whose items can have `content_base64`.
const ATTACHMENTS: [&str; 2] = ["files", "images"];

impl Answer {
    /// Masks and defuses all that a model could read, then wraps it. Files and images keep their bytes.
    pub fn guarded(mut self, guard: &Guard, tool: &str) -> Self {
        let mut parts = json!([self.readable(), self.message]);
        guard.clean_tool_result(&mut parts);
        let mut whole = std::mem::replace(&mut self.result, parts[0].take());
        self.message = parts[1].as_str().map(String::from);
        for list in ATTACHMENTS {
            let [screened, original] = [&mut self.result, &mut whole]
                .map(|result| result.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten());
            for (item, original) in screened.zip(original) {
                if let Some(bytes) = original.get_mut("content_base64") {
                    item["content_base64"] = bytes.take();
                }
            }
        }
        Self { wrapped: Some(guard::wrap(tool, &self.for_model())), ..self }
    }

    /// The result without the base64 that would fill a model's context and tell it nothing.
    pub fn readable(&self) -> Value {
        let mut result = self.result.clone();
        for list in ATTACHMENTS {
            let items = result.get_mut(list).and_then(Value::as_array_mut).into_iter().flatten();
            for item in items.filter_map(Value::as_object_mut) {
                item.remove("content_base64");
            }
        }
        if let Some(members) = result.as_object_mut() {
            members.remove("body_base64");
        }
        result
    }

    /// Those of a plain answer.
    pub fn pictures(&self) -> Vec<Picture<'_>> {
        let mut pictures = Vec::new();
        if self.is_plain {
            for image in self.result["images"].as_array().into_iter().flatten() {
                if let (Some(media_type), Some(base64)) =
                    (image["mime"].as_str(), image["content_base64"].as_str())
                {
                    pictures.push(Picture { media_type, base64 });
                }
            }
        }
        pictures
    }

    pub fn for_model(&self) -> String {
        if let Some(wrapped) = &self.wrapped {
            return wrapped.clone();
        }
        if self.is_plain {
            return self.result["text"].as_str().or(self.message.as_deref()).unwrap_or_default().to_owned();
        }
        let result = self.readable();
        match self.error_code {
            None => result.as_str().map_or_else(|| result.to_string(), String::from),
            Some(code) => json!({
                "error_code": code,
                "message": self.message,
                "action": self.action,
                "retryable": self.retryable,
                "result": result,
            })
            .to_string(),
        }
    }
}
