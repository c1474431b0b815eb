//! Looks for prompt injection in a call's arguments, for the abuse detector.

use crate::guard::Verdict;
use crate::job::Problem;
use crate::services::{Snapshot, cpu_pool};
use crate::tools::{BuiltIn, Tool};
use serde_json::Value;
use std::sync::Arc;

const MAX_BYTES: usize = 64 * 1024;

/// Code, and files that are written for code to read, are not examined.
pub async fn has_injection(
    snapshot: &Arc<Snapshot>,
    tenant: &str,
    tool: &Tool,
    arguments: &Value,
) -> Result<bool, Problem> {
    let mut text = String::new();
    if !matches!(
        tool.definition.built_in,
        Some(BuiltIn::RunCode | BuiltIn::WriteFile | BuiltIn::AppendFile | BuiltIn::Workspace(_))
    ) {
        gather(arguments, &mut text);
    }
    if !text.contains(char::is_alphabetic) {
        return Ok(false);
    }
    let snapshot = snapshot.clone();
    cpu_pool::compute(tenant, text.len(), move || {
        matches!(snapshot.guard.score(&text).action, Verdict::Block)
    })
    .await
}

fn gather(value: &Value, text: &mut String) {
    match value {
        _ if text.len() >= MAX_BYTES => {}
        Value::String(own) => text.extend(own.chars().take(MAX_BYTES - text.len()).chain(['\n'])),
        Value::Array(items) => {
            for item in items {
                gather(item, text);
            }
        }
        Value::Object(members) => {
            for (name, member) in members {
                if name != "code" {
                    gather(member, text);
                }
            }
        }
        _ => {}
    }
}
