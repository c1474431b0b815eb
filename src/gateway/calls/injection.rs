//! Looks for prompt injection in a call's arguments, for the abuse detector.

use crate::gateway::app::Live;
use crate::gateway::cpu_pool;
use crate::guard::Verdict;
use crate::job::Problem;
use crate::tools::{BuiltIn, Tool};
use serde_json::Value;
use std::sync::Arc;

const MAX_BYTES: usize = 64 * 1024;

/// Never in code, or in what is written for code to read.
pub async fn injects(
    live: &Arc<Live>,
    tenant: &str,
    tool: &Tool,
    arguments: &Value,
) -> Result<bool, Problem> {
    let mut text = String::new();
    if !matches!(tool.definition.built_in, Some(BuiltIn::RunCode | BuiltIn::WriteFile | BuiltIn::AppendFile))
    {
        gather(arguments, &mut text);
    }
    if !text.contains(char::is_alphabetic) {
        return Ok(false);
    }
    let live = live.clone();
    cpu_pool::compute(tenant, text.len(), move || matches!(live.guard.score(&text).action, Verdict::Block))
        .await
}

fn gather(value: &Value, text: &mut String) {
    match value {
        _ if text.len() >= MAX_BYTES => {}
        Value::String(own) => text.extend(own.chars().take(MAX_BYTES - text.len()).chain(['\n'])),
        Value::Array(items) => items.iter().for_each(|item| gather(item, text)),
        Value::Object(members) => {
            members.iter().filter(|(name, _)| *name != "code").for_each(|(_, member)| gather(member, text))
        }
        _ => {}
    }
}
