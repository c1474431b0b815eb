//! Masks secrets and leaks of the system prompt, in text and in JSON.

use super::fields::{SECRET_FIELD, mask_fields, masked, pointer_segment};
use super::finding::{Finding, Hit, MAX_FINDINGS, merge_overlapping, to_findings};
use super::fold::{Fold, replace};
use super::leak::Passages;
use super::{Guard, Risk};
use serde_json::Value;

const LEAK: &str = "system_prompt_leak";

/// What was masked.
#[derive(Default)]
pub struct Masking {
    pub findings: Vec<Finding>,
    pub total: usize,
    pub leaks: bool,
}

impl Masking {
    fn add(&mut self, count: usize, findings: impl IntoIterator<Item = Finding>) {
        self.total += count;
        self.findings.extend(findings.into_iter().take(MAX_FINDINGS - self.findings.len()));
    }
}

impl Guard {
    /// Masks secrets, and passages of `system_prompt`, in a string or in JSON of any shape.
    pub fn mask(&self, value: &mut Value, system_prompt: &str) -> Masking {
        let prompt_letters = Fold::Letters.text(system_prompt);
        let passages = Passages::of(&prompt_letters);
        let mut masking = Masking::default();
        let fields = mask_fields(value);
        masking.add(
            fields.len(),
            fields
                .into_iter()
                .map(|path| Finding { path: Some(path), ..Finding::new(SECRET_FIELD, Risk::Medium) }),
        );
        rewrite(value, &mut String::new(), &mut |text, pointer| {
            let mut hits = self.secrets(text);
            let leaks = passages.find(text);
            masking.leaks |= !leaks.is_empty();
            hits.extend(leaks.into_iter().map(|span| Hit { rule: LEAK.into(), risk: Risk::High, span }));
            if hits.is_empty() {
                return None;
            }
            hits.sort_by_key(|hit| (hit.span.start, hit.risk != Risk::High));
            let mask = |hit: &Hit| {
                if hit.risk == Risk::High {
                    "[removed: system prompt]".into()
                } else {
                    masked(&text[hit.span.clone()])
                }
            };
            let changed = replace(text, hits.iter().map(|hit| (hit.span.clone(), mask(hit))));
            let hits = merge_overlapping(hits);
            let path = if pointer.is_empty() { None } else { Some(pointer.chars().take(256).collect()) };
            masking.add(
                hits.len(),
                to_findings(text, &hits).into_iter().map(|finding| Finding { path: path.clone(), ..finding }),
            );
            Some(changed)
        });
        // A pointer is made of names, and a name can be a secret too.
        for path in masking.findings.iter_mut().filter_map(|finding| finding.path.as_mut()) {
            *path = replace(
                path,
                self.secrets(path).into_iter().map(|hit| (hit.span.clone(), masked(&path[hit.span]))),
            );
        }
        masking
    }

    /// Masks the secrets in a tool's result, and removes high-risk prompt injections from each of its
    /// strings.
    pub fn clean_tool_result(&self, value: &mut Value) {
        // Dropping an invisible character cannot complete a secret, since masking looks through them.
        self.mask(value, "");
        rewrite(value, &mut String::new(), &mut |text, _| {
            let cleaned = self.mark_injections(text);
            if cleaned == text { None } else { Some(cleaned) }
        });
    }
}

/// Calls `change` with each string, number and member name, and replaces those for which it returns a text.
/// Its second argument is the JSON Pointer of the value or, for a name, of its object.
fn rewrite(value: &mut Value, pointer: &mut String, change: &mut impl FnMut(&str, &str) -> Option<String>) {
    let length = pointer.len();
    let changed = match value {
        Value::String(text) => change(text, pointer),
        Value::Number(number) => change(&number.to_string(), pointer),
        Value::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                pointer.push_str(&format!("/{index}"));
                rewrite(item, pointer, change);
                pointer.truncate(length);
            }
            None
        }
        Value::Object(members) => {
            for (index, (name, mut member)) in std::mem::take(members).into_iter().enumerate() {
                let mut name = change(&name, pointer).unwrap_or(name);
                // Two names can have the same mask.
                while members.contains_key(&name) {
                    name = format!("{name}#{index}");
                }
                pointer.push_str(&pointer_segment(&name));
                rewrite(&mut member, pointer, change);
                pointer.truncate(length);
                members.insert(name, member);
            }
            None
        }
        Value::Null | Value::Bool(_) => None,
    };
    if let Some(changed) = changed {
        *value = changed.into();
    }
}
