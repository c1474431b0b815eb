//! Tools and their calls in the shapes of the model APIs.

use super::Tool;
use crate::config::Toolset;
use crate::document::with_suggestion;
use crate::job::{Problem, quoted};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use std::sync::Arc;

#[derive(Clone, Copy, Default, serde::Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    /// All that the definition says.
    #[default]
    Cordon,
    /// Chat Completions.
    Openai,
    OpenaiResponses,
    Anthropic,
}

/// A tool as one caller is shown it.
pub struct ListedTool {
    pub tool: Arc<Tool>,
    pub description: String,
    pub parameters: Value,
}

impl ListedTool {
    pub fn as_defined(tool: Arc<Tool>) -> Self {
        Self {
            description: tool.definition.description.clone(),
            parameters: tool.parameters.source.clone(),
            tool,
        }
    }

    pub fn describe(&self, format: Format) -> Value {
        let Self { tool, description, parameters } = self;
        let name = &tool.name;
        match format {
            Format::Openai => {
                json!({ "type": "function", "function": { "name": name, "description": description, "parameters": parameters } })
            }
            Format::OpenaiResponses => {
                json!({ "type": "function", "name": name, "description": description, "parameters": parameters, "strict": false })
            }
            Format::Anthropic => {
                json!({ "name": name, "description": description, "input_schema": parameters })
            }
            Format::Cordon => json!({
                "name": name, "description": description, "parameters": parameters, "returns": tool.returns.source,
                "version": tool.definition.version.as_deref().unwrap_or("1"), "category": tool.category(), "permission": tool.permission(),
                "effects": tool.effects(None), "timeout_ms": tool.timeout().as_millis() as u64,
                "cost_usd": crate::config::units::dollars(tool.definition.cost_usd),
            }),
        }
    }
}

/// The API whose model made a call, with the call's id there.
pub enum ModelApi {
    Openai(Value),
    OpenaiResponses(Value),
    Anthropic(Value),
}

pub struct Picture<'a> {
    pub media_type: &'a str,
    pub base64: &'a str,
}

impl ModelApi {
    /// The message to send that model next.
    pub fn reply(&self, text: String, pictures: &[Picture], failed: bool) -> Value {
        let content = self.content(text, pictures);
        match self {
            Self::Openai(id) => json!({ "role": "tool", "tool_call_id": id, "content": content }),
            Self::OpenaiResponses(id) => {
                json!({ "type": "function_call_output", "call_id": id, "output": content })
            }
            Self::Anthropic(id) => {
                json!({ "type": "tool_result", "tool_use_id": id, "content": content, "is_error": failed })
            }
        }
    }

    fn content(&self, text: String, pictures: &[Picture]) -> Value {
        match self {
            _ if pictures.is_empty() => text.into(),
            // In Chat Completions, a tool's message holds only text.
            Self::Openai(_) => format!("{text}\n[Images cannot be attached to this message.]").into(),
            Self::OpenaiResponses(_) => {
                let images = pictures.iter().map(|Picture { media_type, base64 }| {
                    json!({ "type": "input_image", "image_url": format!("data:{media_type};base64,{base64}") })
                });
                [json!({ "type": "input_text", "text": text })].into_iter().chain(images).collect()
            }
            Self::Anthropic(_) => {
                let images = pictures.iter().map(|Picture { media_type, base64 }| {
                    json!({ "type": "image", "source": { "type": "base64", "media_type": media_type, "data": base64 } })
                });
                [json!({ "type": "text", "text": text })].into_iter().chain(images).collect()
            }
        }
    }
}

/// `{arguments, user}`, or a tool call as an OpenAI or Anthropic model made it.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "it only describes what `Call::read` takes")]
pub struct CallShape {
    name: Option<String>,
    /// An object, or its JSON text.
    arguments: Option<Value>,
    user: Option<String>,
}

#[derive(Default)]
pub struct Call {
    pub toolset: Toolset,
    pub name: String,
    pub arguments: Value,
    pub user: Option<String>,
    pub origin: Option<ModelApi>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NativeCall {
    name: Option<String>,
    #[serde(default)]
    arguments: Value,
}

impl Call {
    /// Reads a call in any of the formats. `named` is the tool that the URL's path names. Unknown members are
    /// refused only in cordon's own format, since model APIs add new ones.
    pub fn read(named: Option<String>, mut body: Map<String, Value>) -> Result<Self, Problem> {
        let user = serde_json::from_value(body.remove("user").unwrap_or_default())
            .map_err(|_| Problem::invalid("user", "must be a string"))?;
        let kind = body.remove("type").unwrap_or_default();
        let mut body = Value::Object(body);
        let mut take = |pointer: &str| body.pointer_mut(pointer).map(Value::take).unwrap_or_default();
        let (name, arguments, origin) = match kind.as_str() {
            Some("function") => {
                (take("/function/name"), take("/function/arguments"), Some(ModelApi::Openai(take("/id"))))
            }
            Some("function_call") => {
                (take("/name"), take("/arguments"), Some(ModelApi::OpenaiResponses(take("/call_id"))))
            }
            Some("tool_use") => (take("/name"), take("/input"), Some(ModelApi::Anthropic(take("/id")))),
            None if kind.is_null() => {
                let unknown = |error: serde_json::Error| {
                    Problem::invalid(
                        "body",
                        with_suggestion(&error.to_string().chars().take(300).collect::<String>()),
                    )
                };
                let NativeCall { name, arguments } = serde_json::from_value(body).map_err(unknown)?;
                (name.into(), arguments, None)
            }
            _ => return Err(Problem::invalid("type", "must be function, function_call or tool_use")),
        };
        let name = match (named, name.as_str()) {
            (Some(named), Some(own)) if named != own => {
                return Err(Problem::invalid(
                    "name",
                    format_args!("the call is for {}, and the path for {}", quoted(own), quoted(&named)),
                ));
            }
            (named, own) => {
                named.or(own.map(String::from)).ok_or_else(|| Problem::invalid("name", "give the tool's"))?
            }
        };
        Ok(Self { toolset: Toolset::Default, name, arguments, user, origin })
    }
}
