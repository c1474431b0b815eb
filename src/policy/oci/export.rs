//! A policy as a profile that allows exactly the same calls.

use super::profile::{Argument, ENOSYS, EPERM, Entry, Extension, Profile};
use super::wording;
use crate::policy::cubes::{self, Cube, TooComplex};
use crate::policy::syscalls::Arch;
use crate::policy::{Action, Condition, Policy, Rule, RuleSource, Test};
use anyhow::{Result, anyhow};

/// Returns the profile, and notes on what a container runtime will not enforce as cordon does.
pub fn export(policy: &Policy, arch: Arch) -> Result<(Profile, Vec<String>)> {
    let mut entries: Vec<Entry> = Vec::new();
    for (call, rule) in &policy.rules {
        let too_complex = |TooComplex| anyhow!("the conditions on {call} are too intricate to export");
        for entry in entries_for(call, rule).map_err(too_complex)? {
            let key = |entry: &Entry| (entry.action.clone(), entry.errno_ret, entry.comment.clone());
            match entries.iter_mut().find(|other| other.args == entry.args && key(other) == key(&entry)) {
                Some(other) => other.names.extend(entry.names),
                None => entries.push(entry),
            }
        }
    }
    let paths = policy
        .paths
        .lists()
        .into_iter()
        .map(|(right, paths)| (right, paths.into_iter().map(String::from).collect()));
    let profile = Profile {
        default_action: "SCMP_ACT_ERRNO".to_owned(),
        default_errno_ret: Some(EPERM),
        architectures: Some(vec![format!("SCMP_ARCH_{}", arch.to_string().to_uppercase())]),
        syscalls: Some(entries),
        cordon: Some(Extension {
            purpose: policy.purpose.clone(),
            paths: paths.collect(),
            accept: policy.accepted.clone(),
            conditions: wording::of_policy(policy),
        }),
        ..Profile::default()
    };
    let note = "a profile cannot express the Landlock paths; they are kept under \"x-cordon\", which only cordon reads";
    Ok((profile, vec![note.to_owned()]))
}

fn entries_for(call: &str, rule: &Rule) -> Result<Vec<Entry>, TooComplex> {
    let entry = |action, origin: &RuleSource, args: Vec<Argument>| {
        let (action, errno_ret) = match action {
            Action::Allow => ("SCMP_ACT_ALLOW", None),
            Action::Refuse => ("SCMP_ACT_ERRNO", Some(EPERM)),
            Action::Skip => ("SCMP_ACT_ERRNO", Some(0)),
            Action::Absent => ("SCMP_ACT_ERRNO", Some(ENOSYS)),
            Action::Invalid => ("SCMP_ACT_ERRNO", Some(libc::EINVAL as u32)),
            Action::Kill => ("SCMP_ACT_KILL_PROCESS", None),
        };
        let args = if args.is_empty() { None } else { Some(args) };
        let comment = Some(format!("{}: {}", origin.group, origin.reason));
        Entry {
            names: vec![call.to_owned()],
            action: action.to_owned(),
            errno_ret,
            args,
            comment,
            ..Entry::default()
        }
    };
    let mut entries = Vec::new();
    for clause in &rule.allowed_when {
        // Container runtimes read two conditions on one argument as alternatives, and always compare 64 bits.
        // So only a lone 64-bit condition is exported directly, and the rest become masks.
        let alone = |condition: &&Condition| {
            condition.wide && clause.conditions.iter().filter(|other| other.arg == condition.arg).count() == 1
        };
        let (direct, masked): (Vec<_>, Vec<_>) = clause.conditions.iter().partition(alone);
        if cubes::of_conditions(&clause.conditions).is_ok_and(|cubes| cubes.is_empty()) {
            continue;
        }
        for cube in cubes::of_conditions(&masked.into_iter().copied().collect::<Vec<_>>())? {
            let args = direct.iter().map(|condition| argument(condition)).chain(arguments(&cube)).collect();
            entries.push(entry(Action::Allow, &clause.origin, args));
        }
    }
    // Refusing is the profile's default, and libseccomp rejects a rule that repeats the default.
    if let Some(origin) = &rule.origin
        && rule.otherwise != Action::Refuse
    {
        let taken = if rule.otherwise == Action::Allow { Vec::new() } else { cubes::allowed(rule)? };
        for cube in cubes::subtract(&[Cube::default()], &taken)? {
            entries.push(entry(rule.otherwise, origin, arguments(&cube)));
        }
    }
    Ok(entries)
}

fn arguments(cube: &Cube) -> Vec<Argument> {
    cube.conditions().iter().map(argument).collect()
}

fn argument(condition: &Condition) -> Argument {
    let (op, value, value_two) = match condition.test {
        Test::Is(value) if !condition.wide => ("MASKED_EQ", condition.width(), value),
        Test::Is(value) => ("EQ", value, 0),
        Test::IsNot(value) => ("NE", value, 0),
        Test::AtLeast(value) => ("GE", value, 0),
        Test::AtMost(value) => ("LE", value, 0),
        Test::Masked { mask, is } => ("MASKED_EQ", mask, is),
    };
    Argument { index: condition.arg, value, value_two, op: format!("SCMP_CMP_{op}") }
}
