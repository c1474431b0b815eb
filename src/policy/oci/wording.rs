//! Keeps the wording of a policy's conditions through an export and an import.
//!
//! A profile can express some conditions only as many masks. Those allow the same calls, but are hard to read and
//! have another SHA-256. So an export also carries the conditions as they were written.

use crate::policy::{Clause, Condition, Policy, Rule, Test, cubes};
use std::collections::BTreeMap;

/// For each call with conditions, its alternatives.
pub type Wording = BTreeMap<String, Vec<Vec<Condition>>>;

pub fn of_policy(policy: &Policy) -> Wording {
    let mut wording = Wording::new();
    for (call, rule) in &policy.rules {
        for clause in &rule.allowed_when {
            wording.entry(call.clone()).or_default().push(clause.conditions.clone());
        }
    }
    wording
}

/// Rewords each rule, if that provably allows the same calls. The profile's entries decide, since they are what
/// was reviewed and may have been edited.
pub fn restore(rules: &mut BTreeMap<String, Rule>, wording: &Wording) {
    for (call, alternatives) in wording {
        if let Some(rule) = rules.get_mut(call)
            && let Some(reworded) = reworded(rule, alternatives)
        {
            *rule = reworded;
        }
    }
}

fn reworded(rule: &Rule, alternatives: &[Vec<Condition>]) -> Option<Rule> {
    let mut allowed_when = Vec::new();
    for conditions in alternatives {
        if conditions.is_empty() || !conditions.iter().all(is_well_formed) {
            return None;
        }
        let example = cubes::of_conditions(conditions).ok()?.first()?.value;
        let origin = rule.decide(&example).1?.origin.clone();
        allowed_when.push(Clause { conditions: conditions.clone(), origin });
    }
    let reworded = Rule { allowed_when, otherwise: rule.otherwise, origin: rule.origin.clone() };
    let before = cubes::allowed(rule).ok()?;
    let after = cubes::allowed(&reworded).ok()?;
    if cubes::is_subset(&before, &after) && cubes::is_subset(&after, &before) { Some(reworded) } else { None }
}

fn is_well_formed(condition: &Condition) -> bool {
    let bits = match condition.test {
        Test::Is(value) | Test::IsNot(value) | Test::AtLeast(value) | Test::AtMost(value) => value,
        Test::Masked { mask, is } => mask | is,
    };
    condition.arg < 6 && bits & !condition.width() == 0
}
