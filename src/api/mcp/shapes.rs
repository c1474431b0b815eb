//! Tools and their answers as MCP's types.

use crate::job::Problem;
use crate::services::tools::{Answer, without_settings};
use crate::tools::{BuiltIn, Effects, ListedTool, Tool, WorkspaceTool};
use rmcp::model::{self, CallToolResult, ContentBlock, ToolAnnotations};
use serde_json::{Value, json};
use std::sync::Arc;

const MOST_IMAGES: usize = 20;

/// A guarded tenant gets no structured results, since a client may show the model those in place of the text.
pub fn tool(ListedTool { tool, description, parameters }: &ListedTool, is_guarded: bool) -> model::Tool {
    let object = |schema: &Value| Arc::new(schema.as_object().cloned().unwrap_or_default());
    let Tool { name, definition, returns, .. } = &**tool;
    let reaches_out =
        matches!(definition.built_in, Some(BuiltIn::HttpRequest | BuiltIn::Graphql | BuiltIn::RunCode))
            || matches!(tool.in_workspace(), Some(WorkspaceTool::Python | WorkspaceTool::Shell))
            || !definition.http.is_empty()
            || definition.script.as_ref().is_some_and(|script| !script.network.is_empty());
    let annotations =
        ToolAnnotations::new().read_only(tool.effects(None) != Effects::Writes).open_world(reaches_out);
    let described =
        model::Tool::new(name.clone(), description.clone(), object(parameters)).with_annotations(annotations);
    // The older revision has only objects as structured results.
    if returns.source["type"] == "object" && !is_guarded {
        described.with_raw_output_schema(object(&returns.source))
    } else {
        described
    }
}

/// Figures, and files that are pictures.
fn images(result: &Value) -> impl Iterator<Item = ContentBlock> {
    let items = ["images", "files"].into_iter().filter_map(|list| result[list].as_array()).flatten();
    items.filter_map(|item| {
        let data = item["content_base64"].as_str()?;
        let kinds = [("iVBORw0KGg", "image/png"), ("/9j/", "image/jpeg"), ("R0lGOD", "image/gif")];
        kinds
            .iter()
            .find(|(signature, _)| data.starts_with(signature))
            .map(|(_, kind)| ContentBlock::image(data, *kind))
    })
}

pub fn result(answer: &Answer) -> CallToolResult {
    let mut content = vec![ContentBlock::text(answer.for_model())];
    if answer.is_plain {
        content.extend(
            answer.pictures().iter().map(|picture| ContentBlock::image(picture.base64, picture.media_type)),
        );
    } else {
        content.extend(images(&answer.result).take(MOST_IMAGES));
    }
    let mut result = if answer.error_code.is_some() {
        CallToolResult::error(content)
    } else {
        CallToolResult::success(content)
    };
    result.structured_content = match answer.readable() {
        _ if answer.wrapped.is_some() || answer.is_plain => None,
        Value::Null if answer.error_code.is_some() => None,
        object @ Value::Object(_) => Some(object),
        other => Some(json!({ "result": other })),
    };
    result
}

pub fn plain_refusal(problem: &Problem) -> CallToolResult {
    let advice = match problem.retry_after {
        Some(wait) => format!("Try again in {} s.", wait.as_secs().max(1)),
        None if problem.code.retryable() => "Try again shortly.".to_owned(),
        None => "Tell the user.".to_owned(),
    };
    let text = format!("The call was refused: {}. {advice}", without_settings(&problem.detail));
    CallToolResult::error(vec![ContentBlock::text(text)])
}

pub fn refusal(Problem { code, detail, retry_after, .. }: &Problem) -> CallToolResult {
    let retry_after_ms = retry_after.map(|wait| wait.as_millis() as u64);
    let text = json!({
        "error_code": code,
        "message": detail,
        "action": code.action(),
        "retryable": code.retryable(),
        "retry_after_ms": retry_after_ms,
    });
    CallToolResult::error(vec![ContentBlock::text(text.to_string())])
}
