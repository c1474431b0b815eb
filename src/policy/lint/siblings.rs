//! Refusals that another system call gets around.

use super::catalog::{CATALOG, CallPattern, Risk};
use super::finding::Finding;
use crate::policy::cubes::allows_all_arguments;
use crate::policy::{Action, Policy, RuleSource, describe};

pub fn find(policy: &Policy, default: &Policy) -> Vec<Finding> {
    let mut found = Vec::new();
    for family in CATALOG.siblings.iter().filter(|family| family.applies_to(policy)) {
        for pattern in &family.calls {
            // A way around a rule of `default` allows more than `default` does, and is reported as that.
            if !is_inherited_from(default, policy, pattern.call()) {
                found.extend(way_around(policy, family, pattern));
            }
        }
    }
    found
}

fn is_inherited_from(base: &Policy, policy: &Policy, call: &str) -> bool {
    let rule = policy.rule(call);
    let source = rule.allowed_when.first().map(|clause| &clause.origin).or(rule.origin.as_ref());
    policy.file != base.file && source.is_some_and(|source| source.place.file == base.file)
}

/// A finding if the policy sets out to refuse or limit `pattern`, and leaves another of its family open.
fn way_around(policy: &Policy, family: &'static Risk, pattern: &CallPattern) -> Option<Finding> {
    let call = pattern.call();
    let rule = policy.rule(call);
    // A call that no group names is refused, but nobody has said that its effect is unwanted.
    let restriction = rule.allowed_when.first().map(|clause| &clause.origin).or(rule.origin.as_ref())?;
    let fails_quietly = matches!(rule.otherwise, Action::Absent | Action::Invalid);
    if fails_quietly && CATALOG.fallbacks.iter().any(|name| name == call) {
        return None;
    }
    let is_refused = !pattern.is_allowed_by(policy);
    let is_limited = pattern.takes_any_arguments() && !allows_all_arguments(rule);
    if !is_refused && !is_limited {
        return None;
    }

    let mut open = Vec::new();
    let mut sources: Vec<&RuleSource> = vec![restriction];
    // Conditions are compared only within `calls`, whose arguments mean much the same.
    let further = if is_refused { family.also.as_slice() } else { &[] };
    for sibling in family.calls.iter().chain(further).filter(|sibling| sibling.call() != call) {
        let Some(example) = sibling.allowed_example(policy) else { continue };
        let sibling_rule = policy.rule(sibling.call());
        // A sibling with conditions of its own is taken to be limited in the same way.
        let is_unlimited = sibling.takes_any_arguments() && allows_all_arguments(sibling_rule);
        if !is_refused && !is_unlimited {
            continue;
        }
        sources.extend(sibling_rule.source_of(&example));
        open.push(if sibling.takes_any_arguments() {
            sibling.call().to_owned()
        } else {
            describe::call(sibling.call(), &example)
        });
    }
    if open.is_empty() {
        return None;
    }

    // Either side may be inherited. Point at the one in the file under review.
    let source = sources.into_iter().find(|source| source.place.file == policy.file).unwrap_or(restriction);
    let restricted = if rule.ever_allows() {
        format!("the conditions on {call}")
    } else {
        format!("the refusal of {call}")
    };
    let message = format!(
        "a job gets around {restricted} with {}. {} Treat them alike.",
        open.join(" or "),
        family.reason
    );
    Some(Finding::warning(family, call, &source.place, message))
}
