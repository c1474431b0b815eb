//! One policy file: its format, and how it changes the policy that it extends.

use super::{
    Action, Clause, Condition, Faults, Policy, RUNTIME_PATHS, Right, Rule, RuleSource, Test, syscalls,
};
use crate::document::{Document, Located};
use serde::Deserialize;
use std::collections::BTreeMap;
use toml::Spanned;

/// How many alternatives the lists in one group's conditions may multiply into.
const MAX_CLAUSES: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PolicyFile {
    version: Option<Spanned<u32>>,
    #[serde(default)]
    purpose: String,
    pub extends: Option<Spanned<String>>,
    #[serde(default)]
    paths: BTreeMap<Right, Vec<Spanned<String>>>,
    #[serde(default)]
    accept: Vec<AcceptFile>,
    #[serde(default, rename = "group")]
    groups: Vec<GroupFile>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AcceptFile {
    /// Calls and paths.
    risks: Vec<String>,
    reason: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GroupFile {
    name: Spanned<String>,
    reason: Spanned<String>,
    #[serde(deserialize_with = "crate::document::any_case")]
    action: Action,
    calls: Vec<Spanned<String>>,
    #[serde(default)]
    when: Vec<Spanned<ConditionFile>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConditionFile {
    arg: u8,
    bits: Option<u8>,
    mask: Option<u64>,
    is: Option<Values>,
    is_not: Option<Values>,
    at_least: Option<u64>,
    at_most: Option<u64>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number of 0 or more, or a list of them")]
enum Values {
    One(u64),
    Several(Vec<u64>),
}

fn values(given: &Option<Values>) -> &[u64] {
    match given {
        None => &[],
        Some(Values::One(value)) => std::slice::from_ref(value),
        Some(Values::Several(values)) => values,
    }
}

impl PolicyFile {
    pub fn parse(document: &Document) -> Result<Self, Located> {
        let file: Self = document.parse()?;
        document.check_version(file.version.as_ref())?;
        if file.extends.is_none() && file.groups.is_empty() && file.paths.is_empty() {
            return Err(document.error(0, "the policy is empty; give it `extends` or a `[[group]]`"));
        }
        Ok(file)
    }

    /// A call or a list of paths that this file names replaces what `base` says of it.
    pub fn apply(self, name: &str, document: &Document, base: Policy) -> Result<Policy, Faults> {
        let mut own_rules = BTreeMap::new();
        let mut faults = Vec::new();
        for group in &self.groups {
            if let Err(fault) = check_reason(&group.reason, document) {
                faults.push(fault);
            }
            match group.alternatives(document) {
                Ok(alternatives) => {
                    for call in &group.calls {
                        if let Err(fault) = group.add(call, &alternatives, &mut own_rules, document) {
                            faults.push(fault);
                        }
                    }
                }
                Err(fault) => faults.push(fault),
            }
        }
        let mut policy =
            Policy { name: name.to_owned(), file: document.name.clone(), purpose: self.purpose, ..base };
        policy.rules.extend(own_rules);
        for (right, paths) in self.paths {
            let mut checked = BTreeMap::new();
            for path in &paths {
                match checked_path(path, document) {
                    Ok(text) => {
                        checked.insert(text, document.error(path.span().start, ""));
                    }
                    Err(fault) => faults.push(fault),
                }
            }
            policy.paths.0.insert(right, checked);
        }
        for AcceptFile { risks, reason } in self.accept {
            if let Err(fault) = check_reason(&reason, document) {
                faults.push(fault);
            }
            policy.accepted.extend(risks.into_iter().map(|risk| (risk, reason.get_ref().clone())));
        }
        faults.sort_by_key(|fault| (fault.line, fault.column));
        if faults.is_empty() { Ok(policy) } else { Err(Faults(faults)) }
    }
}

fn check_reason(reason: &Spanned<String>, document: &Document) -> Result<(), Located> {
    if reason.get_ref().trim().is_empty() {
        return Err(document.error(reason.span().start, "the reason is empty; say why"));
    }
    Ok(())
}

fn checked_path(path: &Spanned<String>, document: &Document) -> Result<String, Located> {
    let text = path.get_ref();
    let names: Vec<_> = text.split('/').filter(|name| !matches!(*name, "" | ".")).collect();
    if text == RUNTIME_PATHS {
        Ok(text.clone())
    } else if text.starts_with('/') && !names.contains(&"..") && !text.contains(['\0', '*']) {
        Ok(format!("/{}", names.join("/")))
    } else {
        let message = format!("{text:?} must be {RUNTIME_PATHS:?}, or an absolute path without `..` or `*`");
        Err(document.error(path.span().start, message))
    }
}

impl GroupFile {
    /// Adds what this group says of `call` to the file's `rules`.
    fn add(
        &self,
        call: &Spanned<String>,
        alternatives: &[Vec<Condition>],
        rules: &mut BTreeMap<String, Rule>,
        document: &Document,
    ) -> Result<(), Located> {
        let at = |message: String| document.error(call.span().start, message);
        let name = syscalls::find(call.get_ref()).map_err(at)?;
        if name == "execve" && !self.when.is_empty() {
            return Err(at("execve takes only pointers, which a filter cannot follow; remove `when`".into()));
        }
        let origin = RuleSource {
            group: self.name.get_ref().as_str().into(),
            reason: self.reason.get_ref().as_str().into(),
            place: at(String::new()),
        };
        let rule = rules.entry(name.to_owned()).or_default();
        if !self.when.is_empty() {
            rule.allowed_when.extend(
                alternatives.iter().map(|all| Clause { conditions: all.clone(), origin: origin.clone() }),
            );
        } else if let Some(RuleSource { group, place, .. }) = &rule.origin
            && rule.otherwise != self.action
        {
            return Err(at(format!(
                "{name:?} conflicts with its action in the group {group:?} on line {}; keep one",
                place.line
            )));
        } else {
            rule.otherwise = self.action;
            rule.origin = Some(origin);
        }
        if rule.otherwise == Action::Allow && !rule.allowed_when.is_empty() {
            // Cleared, so that the conflict is reported once.
            rule.allowed_when.clear();
            return Err(at(format!(
                "{name:?} is allowed both with and without conditions, which conflict; keep one"
            )));
        }
        Ok(())
    }

    /// Expands `when` into alternatives, each a list of conditions that must all hold. Each value of an `is`
    /// list makes one alternative.
    fn alternatives(&self, document: &Document) -> Result<Vec<Vec<Condition>>, Located> {
        let mut clauses = vec![Vec::new()];
        for condition in &self.when {
            let fail = |message: &str| document.error(condition.span().start, message);
            if self.action != Action::Allow {
                return Err(fail("only a group that allows can have `when`; say when the call is allowed"));
            }
            let alternatives = condition.get_ref().alternatives().map_err(fail)?;
            if clauses.len() * alternatives.len() > MAX_CLAUSES {
                return Err(fail(&format!("these lists make more than {MAX_CLAUSES} combinations")));
            }
            let extend = |clause: &Vec<Condition>| -> Vec<Vec<Condition>> {
                alternatives.iter().map(|more| [clause.as_slice(), more].concat()).collect()
            };
            clauses = clauses.iter().flat_map(extend).collect();
        }
        let finish = |mut conditions: Vec<Condition>| {
            conditions.sort();
            conditions.dedup();
            conditions
        };
        Ok(clauses.into_iter().map(finish).collect())
    }
}

impl ConditionFile {
    fn alternatives(&self) -> Result<Vec<Vec<Condition>>, &'static str> {
        let is = values(&self.is);
        let is_not = values(&self.is_not);
        let wide = match self.bits {
            None | Some(32) => false,
            Some(64) => true,
            Some(_) => return Err("`bits` is 32 or 64"),
        };
        let mut numbers =
            is.iter().chain(is_not).chain(&self.mask).chain(&self.at_least).chain(&self.at_most);
        if self.arg > 5 {
            return Err("`arg` is 0 to 5");
        } else if !wide && numbers.any(|number| *number > u32::MAX.into()) {
            return Err("a value does not fit 32 bits; add `bits = 64`");
        } else if self.is.is_some() && is.is_empty() {
            return Err("`is` is empty, so the rule never matches");
        } else if self.mask.is_some() && (is.is_empty() || !is_not.is_empty()) {
            return Err("`mask` goes with `is` alone");
        }
        let condition = |test| Condition { arg: self.arg, wide, test };
        let bounds = self.at_least.map(Test::AtLeast).into_iter().chain(self.at_most.map(Test::AtMost));
        let always: Vec<_> = is_not.iter().copied().map(Test::IsNot).chain(bounds).map(condition).collect();
        let equal = |&is: &u64| condition(self.mask.map_or(Test::Is(is), |mask| Test::Masked { mask, is }));
        match (is, always.as_slice()) {
            ([], []) => Err("give `is`, `is_not`, `at_least` or `at_most`"),
            ([], _) => Ok(vec![always]),
            _ => Ok(is.iter().map(|value| [always.as_slice(), &[equal(value)]].concat()).collect()),
        }
    }
}
