//! What is wrong, or risky, in a policy that loads.

use super::{Action, Condition, Policy, Right, Rule, Test, cubes};
use crate::document::Located;
use serde::Serialize;

/// Every `CLONE_NEW*` flag that `clone` takes.
const NAMESPACE_FLAGS: u64 = 0x7E02_0000;
const NAMESPACES: &str =
    "a new user namespace hands back capabilities, and with them the kernel's mount and network code";

/// Calls, and why to think twice before allowing them.
const RISKY: [(&[&str], &str); 11] = [
    (
        &["ptrace", "process_vm_readv", "process_vm_writev", "pidfd_getfd"],
        "it reads and changes other processes",
    ),
    (&["bpf"], "it runs programs inside the kernel, a frequent source of exploits"),
    (&["io_uring_setup", "io_uring_enter", "io_uring_register"], "its operations bypass the seccomp filter"),
    (&["userfaultfd"], "it pauses the kernel at chosen moments, which makes races exploitable"),
    (&["keyctl", "add_key", "request_key"], "keyrings are in no namespace"),
    (&["unshare", "setns"], NAMESPACES),
    (&["clone3"], "a filter cannot see its flags, so it can make new namespaces"),
    (&["perf_event_open"], "it exposes kernel addresses and has a long record of flaws"),
    (
        &["mount", "fsopen", "fsmount", "move_mount", "open_tree", "pivot_root"],
        "it reaches the kernel's mount code",
    ),
    (&["open_by_handle_at"], "it opens files by number, past the cell's root folder"),
    (
        &["init_module", "finit_module", "kexec_load", "kexec_file_load", "iopl", "ioperm"],
        "only a missing capability keeps it from the kernel",
    ),
];

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Serialize)]
pub struct Finding {
    pub severity: Severity,
    #[serde(flatten)]
    pub place: Located,
}

pub fn findings(policy: &Policy) -> Vec<Finding> {
    let mut found = Vec::new();
    let mut note = |severity, place: &Located, message: String| {
        found.push(Finding { severity, place: Located { message, ..place.clone() } })
    };
    for (call, rule) in &policy.rules {
        let mut earlier = Vec::new();
        for clause in &rule.allowed_when {
            let place = &clause.origin.place;
            let when = clause.describe();
            let Ok(own) = cubes::of_conditions(&clause.conditions) else { continue };
            if own.is_empty() {
                note(
                    Severity::Error,
                    place,
                    format!("this rule for {call} never matches: no call has {when}"),
                );
            } else if cubes::is_subset(&own, &earlier) {
                note(
                    Severity::Warning,
                    place,
                    format!("this rule for {call} never decides: earlier ones already allow {when}"),
                );
            }
            earlier.extend(own);
        }
    }
    for Risk { subject, place, why } in risks(policy) {
        if policy.accepted.contains_key(&subject) {
            continue;
        }
        note(
            Severity::Warning,
            &place,
            format!("{why}. To keep it, add an [[accept]] with risks = [{subject:?}] and a reason"),
        );
    }
    found.sort_by(|a, b| (&a.place.file, a.place.line).cmp(&(&b.place.file, b.place.line)));
    found
}

/// Something that a policy allows, and that its author should accept explicitly.
pub struct Risk {
    /// A system call or a path, as `[[accept]]` names it.
    pub subject: String,
    /// Where the policy allows it.
    pub place: Located,
    pub why: String,
}

pub fn risks(policy: &Policy) -> Vec<Risk> {
    let mut risks = Vec::new();
    for (call, rule) in &policy.rules {
        let why = match RISKY.iter().find(|(calls, _)| calls.contains(&call.as_str())) {
            Some((_, why)) => why,
            None if call == "clone" && may_create_namespaces(rule) => NAMESPACES,
            None => continue,
        };
        let origin = match (&rule.origin, rule.allowed_when.last()) {
            (Some(origin), _) if rule.otherwise == Action::Allow => origin,
            (_, Some(clause)) => &clause.origin,
            _ => continue,
        };
        let why = format!("allowing {call} is risky: {why}");
        risks.push(Risk { subject: call.clone(), place: origin.place.clone(), why });
    }
    let paths = &policy.paths;
    for (path, place) in paths.listed(Right::Execute).chain(paths.listed(Right::Write)) {
        if paths.grants(Right::Write, path)
            && paths.grants(Right::Execute, path)
            && risks.iter().all(|risk| risk.subject != path)
        {
            let why =
                format!("{path} is both writable and executable, so a job can run a program that it brought");
            risks.push(Risk { subject: path.to_owned(), place: place.clone(), why });
        }
    }
    risks
}

/// Whether a rule for `clone` allows a namespace flag. True if that is too complex to decide.
fn may_create_namespaces(rule: &Rule) -> bool {
    let no_flags = Condition { arg: 0, wide: false, test: Test::Masked { mask: NAMESPACE_FLAGS, is: 0 } };
    match (cubes::allowed(rule), cubes::of_conditions(&[no_flags])) {
        (Ok(allowed), Ok(harmless)) => !cubes::is_subset(&allowed, &harmless),
        _ => true,
    }
}
