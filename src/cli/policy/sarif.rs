//! Findings as SARIF 2.1.0, which GitHub code scanning and many editors read.

use crate::document::escape_for_terminal;
use crate::policy::lint::{CATALOG, Finding, Risk, Severity};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use std::path::Path;

const SCHEMA: &str =
    "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json";
const ENCODED_IN_PATHS: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

pub fn log(findings: &[Finding]) -> Value {
    let mut rules = Vec::new();
    let mut results = Vec::new();
    for risk in CATALOG.reportable() {
        let own: Vec<_> = findings.iter().filter(|finding| finding.id == risk.id).collect();
        if let Some(first) = own.first() {
            results.extend(own.iter().map(|finding| result(finding, rules.len())));
            rules.push(rule(risk, first.severity));
        }
    }
    json!({
        "$schema": SCHEMA,
        "version": "2.1.0",
        "runs": [{
            "tool": { "driver": { "name": "cordon", "version": env!("CARGO_PKG_VERSION"), "rules": rules } },
            "columnKind": "unicodeCodePoints",
            "results": results,
        }],
    })
}

fn rule(risk: &Risk, severity: Severity) -> Value {
    let remedy = match severity {
        Severity::Error => "Correct the policy.".to_owned(),
        Severity::Warning => {
            format!("Change the policy, or accept the risk {:?} in its file, with a reason.", risk.id)
        }
    };
    json!({
        "id": risk.id,
        "name": risk.id,
        "shortDescription": { "text": format!("Sandbox policy: {}", risk.id.replace('-', " ")) },
        "fullDescription": { "text": risk.reason },
        "help": { "text": format!("{} {remedy}", risk.reason) },
        "defaultConfiguration": { "level": severity },
        "properties": { "tags": ["security"] },
    })
}

fn result(finding: &Finding, rule_index: usize) -> Value {
    let place = &finding.place;
    // In a message, SARIF reads `[text](target)` as a link and `{0}` as a placeholder.
    let text = escape_for_terminal(&place.message).replace("](", "] (").replace('{', "{{").replace('}', "}}");
    json!({
        "ruleId": finding.id,
        "ruleIndex": rule_index,
        "level": finding.severity,
        "message": { "text": text },
        "locations": [{
            "physicalLocation": {
                "artifactLocation": { "uri": uri(&place.file) },
                "region": { "startLine": place.line.max(1), "startColumn": place.column.max(1) },
            },
        }],
    })
}

/// Relative to the current folder where it can be, since code scanning looks for files from a repository's root.
fn uri(file: &str) -> String {
    let current = std::env::current_dir().unwrap_or_default();
    let path = Path::new(file);
    let path = path.strip_prefix(&current).or(path.strip_prefix(".")).unwrap_or(path);
    let scheme = if path.is_absolute() { "file://" } else { "" };
    format!("{scheme}{}", utf8_percent_encode(&path.to_string_lossy(), ENCODED_IN_PATHS))
}
