//! Scores text for prompt injection, and cleans it.

use super::finding::{Finding, Hit, merge_overlapping, to_findings};
use super::fold::{Fold, Span, is_invisible, is_shaping, replace};
use super::hidden::Hidden;
use super::{Guard, Risk};
use schemars::JsonSchema;
use serde::Serialize;

const HIGH_POINTS: u64 = 10;
const MEDIUM_POINTS: u64 = 3;
const TRUNCATION_NOTICE: &str = " [truncated]";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Allow,
    Review,
    Block,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Score {
    pub risk_score: u64,
    pub risk_level: Risk,
    pub action: Verdict,
    pub findings: Vec<Finding>,
    /// With those that are not listed.
    pub findings_total: usize,
}

#[derive(Serialize, JsonSchema)]
pub struct Sanitized {
    pub sanitized: String,
    /// Whether `sanitized` was cut short.
    pub truncated: bool,
}

/// The characters that a reader would see, and the joiners and direction marks that affect how those look.
pub(super) fn visible_chars(text: &str) -> impl Iterator<Item = char> {
    let spaced =
        text.chars().map(|letter| if matches!(letter, '\u{B}' | '\u{C}' | '\u{85}') { '\n' } else { letter });
    spaced.filter(|letter| !is_invisible(*letter) || is_shaping(*letter))
}

impl Guard {
    pub fn score(&self, text: &str) -> Score {
        let hits = self.injections(text);
        let points = |hit: &Hit| match hit.risk {
            Risk::High => HIGH_POINTS,
            Risk::Medium => MEDIUM_POINTS,
            Risk::Low => 0,
        };
        let risk_score = hits.iter().map(points).sum();
        let (risk_level, action) = match risk_score {
            HIGH_POINTS.. => (Risk::High, Verdict::Block),
            MEDIUM_POINTS.. => (Risk::Medium, Verdict::Review),
            _ => (Risk::Low, Verdict::Allow),
        };
        Score {
            risk_score,
            risk_level,
            action,
            findings: to_findings(text, &hits),
            findings_total: hits.len(),
        }
    }

    /// Every match of an injection rule, in the text itself and in what is hidden in it.
    pub(super) fn injections(&self, text: &str) -> Vec<Hit> {
        let mut found = self.matches(text);
        let hidden = Hidden::of(text);
        for (rule, span) in self.matches(&hidden.text) {
            found.push((rule, hidden.source(span.start)));
        }
        let rules = &self.rules().injection;
        let to_hit = |(rule, span): (usize, Span)| Hit {
            rule: rules[rule].name.clone(),
            risk: rules[rule].risk,
            span,
        };
        merge_overlapping(found.into_iter().map(to_hit).collect())
    }

    /// Each match as its rule's index and its span in `text`.
    fn matches(&self, text: &str) -> Vec<(usize, Span)> {
        let rules = self.rules();
        let folded = Fold::Lower.text(text);
        let mut found = Vec::new();
        rules.phrases.find(&folded, &mut |rule, span| found.push((rule, span)));
        for (index, rule) in rules.injection.iter().enumerate() {
            let spans = rule.regex.iter().flat_map(|regex| regex.find_iter(&folded));
            found.extend(spans.filter(|span| !span.is_empty()).map(|span| (index, span.range())));
        }
        Fold::Lower.restore(text, found.iter_mut().map(|(_, span)| span));
        found
    }

    /// Removes invisible characters and chat-template markers, and cuts the text to `max_chars` characters,
    /// the notice of truncation included.
    pub fn sanitize(&self, text: &str, max_chars: usize) -> Sanitized {
        let mut letters = visible_chars(text);
        let mut sanitized: String =
            letters.by_ref().take(max_chars.saturating_mul(4).saturating_add(1000)).collect();
        // Dropping a marker can join the halves of another, so the last pass leaves something between them.
        for filler in ["", "", "", "\u{FFFD}"] {
            let mut markers = self.matches(&sanitized);
            markers.retain(|(rule, _)| self.rules().injection[*rule].marker);
            if markers.is_empty() {
                break;
            }
            markers.sort_by_key(|(_, span)| span.start);
            sanitized = replace(&sanitized, markers.into_iter().map(|(_, span)| (span, filler.to_owned())));
        }
        let truncated = letters.next().is_some() || sanitized.chars().nth(max_chars).is_some();
        if truncated {
            let notice = if max_chars > TRUNCATION_NOTICE.len() { TRUNCATION_NOTICE } else { "" };
            sanitized = sanitized.chars().take(max_chars - notice.len()).chain(notice.chars()).collect();
        }
        Sanitized { sanitized, truncated }
    }
}
