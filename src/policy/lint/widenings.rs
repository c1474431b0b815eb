//! What a policy allows and `default` does not.

use super::catalog::{CATALOG, Risk};
use super::finding::{Finding, top_of};
use crate::policy::cubes::{self, Cube, TooComplex};
use crate::policy::syscalls::known_names;
use crate::policy::{Action, Args, EXEMPT_CALLS, Policy, Rule, describe};

pub fn find(policy: &Policy, default: &Policy) -> Vec<Finding> {
    let mut found = Vec::from_iter(allow_by_default(policy, default));
    for (call, rule) in &policy.rules {
        if EXEMPT_CALLS.contains(&call.as_str()) {
            continue;
        }
        let usual = default.rule(call);
        let (risks, is_certain) = match risks_of(call, rule, usual) {
            Ok(risks) => (risks, true),
            Err(TooComplex) => (vec![(CATALOG.check("beyond-default"), Args::default())], false),
        };
        for (risk, example) in risks {
            let what = if !is_certain {
                format!("the conditions on {call} are too intricate to compare with those of default")
            } else if usual.ever_allows() {
                format!("this allows {}, which default does not", describe::call(call, &example))
            } else {
                format!("this allows {call}, which default does not")
            };
            let place = match rule.source_of(&example) {
                Some(source) => source.place.clone(),
                None => top_of(policy),
            };
            found.push(Finding::allowing(risk, call, &place, format!("{what}. {}", risk.reason)));
        }
    }
    found
}

/// Each risk that `rule` takes beyond `usual`, with arguments that show it.
fn risks_of(call: &str, rule: &Rule, usual: &Rule) -> Result<Vec<(&'static Risk, Args)>, TooComplex> {
    let mut unexplained: Vec<Cube> = cubes::subtract(&cubes::allowed(rule)?, &cubes::allowed(usual)?)?;
    let mut risks = Vec::new();
    for risk in &CATALOG.widenings {
        let Some(pattern) = risk.calls.iter().find(|pattern| pattern.call() == call) else { continue };
        let matching = pattern.cubes();
        let example = cubes::intersection(&matching, &unexplained).map(|cube| cube.value).min();
        if let Some(example) = example {
            risks.push((risk, example));
            unexplained = cubes::subtract(&unexplained, &matching)?;
        }
    }
    if let Some(cube) = unexplained.first() {
        risks.push((CATALOG.check("beyond-default"), cube.value));
    }
    Ok(risks)
}

/// A policy file has no default action, so a list of refusals is known by its result: it allows most of the
/// calls that `default` does not even name.
fn allow_by_default(policy: &Policy, default: &Policy) -> Option<Finding> {
    let unnamed: Vec<_> = known_names().iter().filter(|call| !default.rules.contains_key(**call)).collect();
    let allowed: Vec<_> = unnamed.iter().filter(|call| policy.action(call) == Action::Allow).collect();
    if allowed.len() * 2 <= unnamed.len() {
        return None;
    }
    let source = policy.rule(allowed[0]).origin.as_ref()?;
    let risk = CATALOG.check("allow-by-default");
    let message = format!("this policy allows nearly every call that it does not refuse. {}", risk.reason);
    Some(Finding::warning(risk, "", &source.place, message))
}
