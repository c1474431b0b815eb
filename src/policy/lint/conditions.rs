//! Conditions that do not do what they seem to: rules without effect, and comparisons of the wrong width.

use super::catalog::CATALOG;
use super::finding::Finding;
use crate::policy::signatures::{self, Width};
use crate::policy::{Condition, Policy, Rule, Test, cubes, describe};
use std::collections::BTreeSet;

pub fn find(policy: &Policy) -> Vec<Finding> {
    let mut found = Vec::new();
    for (call, rule) in &policy.rules {
        found.extend(without_effect(call, rule));
        found.extend(wrong_widths(call, rule));
    }
    found
}

fn without_effect(call: &str, rule: &Rule) -> Vec<Finding> {
    let mut found = Vec::new();
    let mut earlier = Vec::new();
    for clause in &rule.allowed_when {
        let place = &clause.origin.place;
        let when = describe::clause(call, clause);
        let Ok(own) = cubes::of_conditions(&clause.conditions) else { continue };
        if own.is_empty() {
            let message = format!("this rule for {call} never matches: no call has {when}");
            found.push(Finding::error(CATALOG.check("never-matches"), call, place, message));
        } else if cubes::is_subset(&own, &earlier) {
            let message = format!("this rule for {call} never decides: earlier ones already allow {when}.");
            found.push(Finding::warning(CATALOG.check("never-decides"), call, place, message));
        }
        earlier.extend(own);
    }
    found
}

/// At most one finding of a kind for each argument, however many rules look at it.
fn wrong_widths(call: &str, rule: &Rule) -> Vec<Finding> {
    let Some(widths) = signatures::widths(call) else { return Vec::new() };
    let mut found = Vec::new();
    let mut reported = BTreeSet::new();
    for clause in &rule.allowed_when {
        for condition in &clause.conditions {
            let Some((id, fault, remedy)) = width_fault(condition, widths) else { continue };
            if reported.insert((id, condition.arg)) {
                let risk = CATALOG.check(id);
                let message =
                    format!("argument {} of {call} {fault}. {} {remedy}.", condition.arg, risk.reason);
                found.push(Finding::warning(risk, call, &clause.origin.place, message));
            }
        }
    }
    found
}

/// The check's id, what is wrong, and what to do about it.
fn width_fault(
    condition: &Condition,
    widths: &[Width],
) -> Option<(&'static str, &'static str, &'static str)> {
    let Some(width) = widths.get(usize::from(condition.arg)) else {
        return Some(("no-such-argument", "does not exist", "Arguments are counted from 0"));
    };
    // A mask within the low half picks the same bits at either width.
    if matches!(condition.test, Test::Masked { mask, .. } if mask < u64::from(u32::MAX)) {
        return None;
    }
    match (width, condition.wide) {
        (Width::Bits32, true) => {
            Some(("condition-too-wide", "has 32 bits, but 64 are compared", "Remove `bits = 64`"))
        }
        (Width::Bits64, false) => {
            Some(("condition-too-narrow", "has 64 bits, but 32 are compared", "Add `bits = 64`"))
        }
        _ => None,
    }
}
