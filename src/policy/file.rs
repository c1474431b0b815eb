//! One policy file: its format, and how it changes the policy that it extends.

use super::condition_file::ConditionFile;
use super::syscalls::{self, Arch};
use super::{Action, Clause, Condition, Faults, Policy, RUNTIME_PATHS, Right, Rule, RuleSource};
use crate::document::{Document, Located};
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use toml::Spanned;

/// How many alternatives the lists in one group's conditions may multiply into.
const MAX_CLAUSES: usize = 256;

/// Which system calls and paths a job may use.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "cordon policy")]
pub struct PolicyFile {
    /// The version of the file format: 1.
    #[schemars(with = "Option<u32>")]
    version: Option<Spanned<u32>>,
    /// What the policy is for, in one line.
    #[serde(default)]
    purpose: String,
    /// The policy that this one changes: a built-in one, one of the operator's, or a file in the same folder.
    #[schemars(with = "Option<String>")]
    pub extends: Option<Spanned<String>>,
    /// Each right's paths, as the cell sees them. "$runtime" is the read-only folders of interpreters and libraries.
    /// A list replaces that of the extended policy.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, Vec<String>>")]
    #[schemars(extend("propertyNames" = { "enum": ["list", "read", "write", "execute"] }))]
    paths: BTreeMap<Right, Vec<Spanned<String>>>,
    /// Risks that the policy means to take, so that `cordon policy check` does not warn of them.
    #[serde(default)]
    accept: Vec<AcceptFile>,
    /// What happens to system calls. Naming a call replaces all that the extended policy says of it, and a call that
    /// no group names is refused.
    #[serde(default, rename = "group")]
    groups: Vec<GroupFile>,
}

/// Risks that are taken for one reason.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Accept")]
struct AcceptFile {
    /// Each is a finding's id, or `ID:SUBJECT` for one call or path alone. A call or a path by itself accepts that it is
    /// allowed.
    #[schemars(with = "Vec<String>")]
    risks: Vec<Spanned<String>>,
    /// Why they are acceptable.
    #[schemars(with = "String")]
    reason: Spanned<String>,
}

/// System calls that get one action for one reason.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Group")]
struct GroupFile {
    /// What reports call the group.
    #[schemars(with = "String")]
    name: Spanned<String>,
    /// Why the calls get this action.
    #[schemars(with = "String")]
    reason: Spanned<String>,
    /// What happens when a job makes one of the calls.
    #[serde(deserialize_with = "crate::document::any_case")]
    action: Action,
    /// The names of system calls, of x86_64 or aarch64.
    #[schemars(with = "Vec<String>")]
    calls: Vec<Spanned<String>>,
    /// Conditions that must all hold, for a group that allows. Several groups for one call are alternatives.
    #[serde(default)]
    #[schemars(with = "Vec<ConditionFile>")]
    when: Vec<Spanned<ConditionFile>>,
}

/// The JSON Schema of a policy file, for editors.
pub fn schema() -> schemars::Schema {
    schemars::schema_for!(PolicyFile)
}

/// Whether a file is a JSON object, such as a seccomp profile. No TOML file starts with a brace.
pub fn is_json(document: &Document) -> bool {
    document.text.trim_start().starts_with('{')
}

impl PolicyFile {
    pub fn parse(document: &Document) -> Result<Self, Located> {
        if is_json(document) {
            let message = "this is JSON, and a policy is TOML; if it is a seccomp profile, import it first with \
                           `cordon policy import`";
            return Err(document.error(0, message));
        }
        let file: Self = document.parse()?;
        document.check_version(file.version.as_ref())?;
        if file.extends.is_none() && file.groups.is_empty() && file.paths.is_empty() {
            return Err(document.error(0, "the policy is empty; give it `extends` or a `[[group]]`"));
        }
        Ok(file)
    }

    /// A call or a list of paths that this file names replaces what `base` says of it. Constants get the
    /// values that they have on `arch`.
    pub fn apply(self, name: &str, document: &Document, base: Policy, arch: Arch) -> Result<Policy, Faults> {
        let mut own_rules = BTreeMap::new();
        let mut faults = Vec::new();
        for group in &self.groups {
            if let Err(fault) = check_reason(&group.reason, document) {
                faults.push(fault);
            }
            for call in &group.calls {
                if let Err(fault) = group.add(call, arch, &mut own_rules, document) {
                    faults.push(fault);
                }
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
            for risk in risks {
                policy.accepted_at.insert(risk.get_ref().clone(), document.error(risk.span().start, ""));
                policy.accepted.insert(risk.into_inner(), reason.get_ref().clone());
            }
        }
        faults.sort_by_key(|fault| (fault.line, fault.column));
        // A faulty condition is met once for each call of its group.
        faults.dedup();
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
        arch: Arch,
        rules: &mut BTreeMap<String, Rule>,
        document: &Document,
    ) -> Result<(), Located> {
        let at = |message: String| document.error(call.span().start, message);
        let name = syscalls::find(call.get_ref()).map_err(at)?;
        if name == "execve" && !self.when.is_empty() {
            return Err(at("execve takes only pointers, which a filter cannot follow; remove `when`".into()));
        }
        let alternatives = self.alternatives(name, arch, document)?;
        let origin = RuleSource {
            group: self.name.get_ref().as_str().into(),
            reason: self.reason.get_ref().as_str().into(),
            place: at(String::new()),
        };
        let rule = rules.entry(name.to_owned()).or_default();
        if !self.when.is_empty() {
            rule.allowed_when.extend(
                alternatives.into_iter().map(|conditions| Clause { conditions, origin: origin.clone() }),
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
    fn alternatives(
        &self,
        call: &str,
        arch: Arch,
        document: &Document,
    ) -> Result<Vec<Vec<Condition>>, Located> {
        let fixed: Vec<_> =
            self.when.iter().flat_map(|condition| condition.get_ref().fixed_values(arch, call)).collect();
        let mut clauses = vec![Vec::new()];
        for condition in &self.when {
            let fail = |message: &str| document.error(condition.span().start, message);
            if self.action != Action::Allow {
                return Err(fail("only a group that allows can have `when`; say when the call is allowed"));
            }
            let alternatives =
                condition.get_ref().alternatives(arch, call, &fixed).map_err(|message| fail(&message))?;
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

#[cfg(test)]
mod tests {
    #[test]
    fn the_schema_takes_the_built_in_policies_and_no_misspelt_key() {
        let validator = jsonschema::validator_for(super::schema().as_value()).unwrap();
        let is_valid = |text: &str| validator.is_valid(&toml::from_str(text).unwrap());
        assert!(is_valid(include_str!("../../policies/default.toml")));
        assert!(is_valid(include_str!("../../policies/hardened.toml")));
        assert!(!is_valid("extend = 'default'"));
        assert!(!is_valid("paths.raed = ['/etc']"));
    }
}
