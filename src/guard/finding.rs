//! What a check found, and where.

use super::fold::Span;
use super::rules::Risk;
use schemars::JsonSchema;
use serde::Serialize;
use std::sync::Arc;

/// The most that a reply lists. All are counted, and all are masked.
pub const MAX_FINDINGS: usize = 100;

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Finding {
    pub rule: String,
    pub risk: Risk,
    /// In Unicode characters from the start of the original text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<usize>,
    /// One past the last character.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<usize>,
    /// In JSON, a pointer to the value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// From moderation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub score: Option<f64>,
}

impl Finding {
    pub fn new(rule: impl Into<String>, risk: Risk) -> Self {
        Self { rule: rule.into(), risk, start: None, end: None, path: None, score: None }
    }
}

/// A match of one rule. It becomes a [`Finding`] if it is among those that the reply lists.
#[derive(Clone)]
pub struct Hit {
    pub rule: Arc<str>,
    pub risk: Risk,
    /// In bytes.
    pub span: Span,
}

/// Sorts hits by position, and makes each passage count once: overlapping hits of one rule are merged, and a
/// hit that overlaps one of higher risk is dropped.
pub fn merge_overlapping(mut hits: Vec<Hit>) -> Vec<Hit> {
    hits.sort_by_key(|hit| (hit.span.start, std::cmp::Reverse((hit.risk, hit.span.end))));
    let mut kept: Vec<Hit> = Vec::new();
    for hit in hits {
        while kept.last().is_some_and(|last| hit.span.start < last.span.end && last.risk < hit.risk) {
            kept.pop();
        }
        let mut overlapping = kept.iter_mut().rev().take(4).filter(|last| hit.span.start < last.span.end);
        match overlapping.find(|last| last.rule == hit.rule || last.risk > hit.risk) {
            Some(last) if last.risk == hit.risk => last.span.end = last.span.end.max(hit.span.end),
            Some(_) => {}
            None => kept.push(hit),
        }
    }
    kept
}

/// Picks the [`MAX_FINDINGS`] riskiest hits, and converts their byte offsets to character offsets. `hits` must be
/// sorted by position.
pub fn to_findings(text: &str, hits: &[Hit]) -> Vec<Finding> {
    let of_risk = |risk| hits.iter().filter(move |hit| hit.risk == risk);
    let mut chosen: Vec<_> =
        [Risk::High, Risk::Medium, Risk::Low].into_iter().flat_map(of_risk).take(MAX_FINDINGS).collect();
    chosen.sort_by_key(|hit| hit.span.start);

    let mut findings = Vec::new();
    let mut byte_offset = 0;
    let mut char_offset = 0;
    for Hit { rule, risk, span } in chosen {
        char_offset += text[byte_offset..span.start].chars().count();
        byte_offset = span.start;
        findings.push(Finding {
            start: Some(char_offset),
            end: Some(char_offset + text[span.clone()].chars().count()),
            ..Finding::new(&**rule, *risk)
        });
    }
    findings
}
