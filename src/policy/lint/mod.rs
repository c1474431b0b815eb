//! What is wrong, or risky, in a policy that loads.

mod catalog;
mod conditions;
mod finding;
mod paths;
mod siblings;
mod widenings;

pub use catalog::{CATALOG, Risk};
pub use finding::{Finding, Severity};

use super::syscalls::known_names;
use super::{Policy, RUNTIME_PATHS};
use crate::document::did_you_mean;

/// Whose policy it is. cordon's own processes see other paths than a job does.
#[derive(Clone, Copy, PartialEq)]
pub enum Confines {
    Job,
    OwnProcess,
}

/// Everything that the checks find, accepted or not, in the order of the file. `default` is the built-in
/// policy of that name.
pub fn review(policy: &Policy, default: &Policy, confines: Confines) -> Vec<Finding> {
    let mut found = conditions::find(policy);
    found.extend(widenings::find(policy, default));
    found.extend(siblings::find(policy, default));
    found.extend(paths::risky_rights(policy));
    if confines == Confines::Job {
        found.extend(paths::missing_from_cells(policy));
    }
    found.extend(unknown_acceptances(policy));
    found.sort_by(|a, b| (&a.place.file, a.place.line).cmp(&(&b.place.file, b.place.line)));
    found
}

/// The findings that the policy does not accept. Each warning says how to accept it.
pub fn findings(policy: &Policy, default: &Policy, confines: Confines) -> Vec<Finding> {
    let mut found = review(policy, default, confines);
    found.retain(|finding| finding.accepted_because(policy).is_none());
    for finding in &mut found {
        if finding.severity == Severity::Warning && finding.id != "unknown-risk" {
            let name = finding.narrowest_name();
            finding.place.message +=
                &format!(" To keep it, add an [[accept]] with risks = [{name:?}] and a reason");
        }
    }
    found
}

/// The usual ways into the kernel's code that the policy leaves open, each with the calls that lead there.
pub fn exposures(policy: &Policy) -> Vec<(&'static Risk, Vec<&'static str>)> {
    let mut open = Vec::new();
    for risk in CATALOG.exposures.iter().filter(|risk| risk.applies_to(policy)) {
        let allowed = risk.calls.iter().filter(|pattern| pattern.is_allowed_by(policy));
        let calls: Vec<_> = allowed.map(|pattern| pattern.call()).collect();
        if !calls.is_empty() {
            open.push((risk, calls));
        }
    }
    open
}

/// Entries of `[[accept]]` that could never cover a finding.
fn unknown_acceptances(policy: &Policy) -> Vec<Finding> {
    let ids = || CATALOG.reportable().chain(&CATALOG.exposures).map(|risk| risk.id.as_str());
    let is_subject =
        |text: &str| text.starts_with('/') || text == RUNTIME_PATHS || known_names().contains(text);
    let mut found = Vec::new();
    for (name, place) in &policy.accepted_at {
        let unknown = match name.split_once(':') {
            _ if is_subject(name) || ids().any(|id| id == name) => continue,
            Some((id, _)) if ids().all(|known| known != id) => id,
            Some((_, subject)) if is_subject(subject) => continue,
            Some((_, subject)) => subject,
            None => name.as_str(),
        };
        let mut candidates: Vec<&str> = ids().collect();
        candidates.extend(known_names().iter().copied());
        let hint = did_you_mean(unknown, candidates);
        let message = format!("this accepts nothing, since no risk, call or path is named {unknown:?}{hint}");
        found.push(Finding::warning(CATALOG.check("unknown-risk"), name, place, message));
    }
    found
}
