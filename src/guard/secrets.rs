//! Finds keys, tokens and card numbers in text.

use super::fields::{SECRET_FIELD, is_secret};
use super::finding::Hit;
use super::fold::{Fold, Span};
use super::rules::Check;
use super::{Guard, Risk};
use regex::Captures;

impl Guard {
    /// The secrets in `text`, sorted by position and without overlaps.
    pub(super) fn secrets(&self, text: &str) -> Vec<Hit> {
        let folded = Fold::KeepCase.text(text);
        let mut hits = Vec::new();
        for secret in &self.rules().secrets {
            let mut add = |span| hits.push(Hit { rule: secret.name.clone(), risk: Risk::Medium, span });
            for groups in secret
                .regex
                .iter()
                .filter(|regex| regex.is_match(&folded))
                .flat_map(|regex| regex.captures_iter(&folded))
            {
                let Some(found) = groups.name("secret").or(groups.get(0)).filter(|found| !found.is_empty())
                else {
                    continue;
                };
                match secret.check {
                    Check::Card => {
                        for card in cards(&folded, found.range()) {
                            add(card);
                        }
                    }
                    Check::Random if !looks_random(found.as_str()) => {}
                    Check::Field if !is_secret_field(&groups, found.as_str()) => {}
                    _ => add(found.range()),
                }
            }
        }
        Fold::KeepCase.restore(text, hits.iter_mut().map(|hit| &mut hit.span));
        // Where two rules match at one position, report the specific one, such as `aws_key`, and not
        // `secret_field`.
        hits.sort_by_key(|hit| (hit.span.start, &*hit.rule == SECRET_FIELD));
        hits.dedup_by(|next, kept| {
            let overlaps = next.span.start < kept.span.end;
            if overlaps {
                kept.span.end = kept.span.end.max(next.span.end);
            }
            overlaps
        });
        hits
    }
}

/// Tells `sk-9fQ2…` from `sk-learn-compatible-estimators`, and `Bearer 9fQ2…` from `bearer instruments`.
fn looks_random(text: &str) -> bool {
    let mixed =
        text.as_bytes().windows(2).any(|pair| pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase());
    mixed
        || text.contains(|letter: char| letter.is_ascii_digit())
        || text.split(['-', '_', '.', '/']).any(|part| part.len() >= 20)
}

fn is_secret_field(groups: &Captures, value: &str) -> bool {
    let is_placeholder = value.starts_with("****")
        || value.starts_with("${")
        || value.starts_with("{{")
        || (value.starts_with('<') && value.ends_with('>'));
    let is_nothing = ["null", "none", "nil", "true", "false", "undefined"].contains(&&*value.to_lowercase());
    let value = value.parse::<u64>().map_or_else(|_| value.into(), serde_json::Value::from);
    !is_placeholder && !is_nothing && groups.name("name").is_some_and(|name| is_secret(name.as_str(), &value))
}

/// The card numbers in a run of groups of digits, which may also hold a date or a second card.
fn cards(text: &str, run: Span) -> Vec<Span> {
    let mut groups = Vec::new();
    let mut start = run.start;
    for group in text.as_bytes()[run.clone()].split(|byte| !byte.is_ascii_digit()) {
        groups.push(start..start + group.len());
        start += group.len() + 1;
    }
    let before = &text.as_bytes()[..run.start];
    let after = &text.as_bytes()[run.end..];
    // Skip a group that touches a decimal point, since it is part of another number.
    let mut next = usize::from(matches!(before, [.., b'0'..=b'9', b'.']));
    if matches!(after, [b'.', b'0'..=b'9', ..]) {
        groups.pop();
    }
    let mut found = Vec::new();
    while next < groups.len() {
        let fits = |count: &usize| groups.get(next..next + count).is_some_and(|groups| is_card(text, groups));
        // A card number is written in one, four, three or five groups.
        match [1, 4, 3, 5].into_iter().find(fits) {
            Some(count) => {
                found.push(groups[next].start..groups[next + count - 1].end);
                next += count;
            }
            None => next += 1,
        }
    }
    found
}

fn is_card(text: &str, groups: &[Span]) -> bool {
    let length: usize = groups.iter().map(Span::len).sum();
    let is_grouped = groups.len() == 1
        || (groups[0].len() == 4
            && groups[..groups.len() - 1].iter().all(|group| matches!(group.len(), 4 | 6)));
    if !is_grouped || !(13..=19).contains(&length) {
        return false;
    }
    let digits: Vec<u32> = groups
        .iter()
        .flat_map(|group| text[group.clone()].bytes())
        .map(|digit| u32::from(digit - b'0'))
        .collect();
    // One number in ten passes the Luhn check, so it must also start as some network's cards do.
    has_issuer_prefix(&digits) && passes_luhn(&digits)
}

/// Whether a card network issues numbers with these first two digits and this length.
fn has_issuer_prefix(digits: &[u32]) -> bool {
    let length = digits.len();
    match digits[0] * 10 + digits[1] {
        40..=49 => matches!(length, 13 | 16 | 19),      // Visa
        22..=27 | 50..=58 => length == 16,              // Mastercard, Maestro, Mir
        34 | 37 => length == 15,                        // American Express
        30 | 36 | 38 | 39 => matches!(length, 14 | 16), // Diners Club
        62 => matches!(length, 16 | 17 | 19),           // UnionPay
        35 | 60..=69 | 81 => matches!(length, 16 | 19), // JCB, Discover and others
        _ => false,
    }
}

fn passes_luhn(digits: &[u32]) -> bool {
    let mut sum = 0;
    for (index, &digit) in digits.iter().rev().enumerate() {
        // Every second digit from the right is doubled, and the digits of the product are added.
        sum += if index % 2 == 1 { digit * 2 % 10 + digit / 5 } else { digit };
    }
    sum % 10 == 0
}
