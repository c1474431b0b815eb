//! A policy in the form that the privileged code enforces: a filter, and lists of paths and call numbers.

use crate::policy::filter::{self, FilterMode};
use crate::policy::syscalls::Arch;
use crate::policy::{Action, Paths, Policy, RUNTIME_PATHS, Right};
use anyhow::Result;
use privileged::sys::for_main_crate::replay::instruction;
use seccompiler::sock_filter;
use std::path::PathBuf;
use wire::catalog::{Confinement, PathAccess, PathRule, RefusalRules};

/// `runtime_paths` is what `$runtime` stands for.
pub fn confinement(policy: &Policy, mode: FilterMode, runtime_paths: &[PathBuf]) -> Result<Confinement> {
    let mut refusals = RefusalRules {
        forbids_execve: !policy.rule("execve").ever_allows(),
        forbids_openat: policy.forbids_opening(),
        client_answers: mode == FilterMode::Record,
        ..RefusalRules::default()
    };
    for (number, call) in Arch::NATIVE.calls() {
        match policy.action(call) {
            Action::Refuse => _ = refusals.refuse.insert(number),
            Action::Kill => _ = refusals.kill.insert(number),
            Action::Allow | Action::Absent => {}
        }
    }
    Ok(Confinement {
        sha256: policy.sha256(),
        filter: instructions(&filter::compile(policy, Arch::NATIVE, mode)?),
        paths: path_rules(&policy.paths, runtime_paths),
        refusals,
        has_writable_root: policy.paths.grants(Right::Write, "/"),
    })
}

pub fn instructions(program: &[sock_filter]) -> Vec<u64> {
    program.iter().map(|step| instruction(step.code, step.jt, step.jf, step.k)).collect()
}

pub fn path_rules(paths: &Paths, runtime_paths: &[PathBuf]) -> Vec<PathRule> {
    let mut rules = Vec::new();
    for right in Right::ALL {
        let access = match right {
            Right::List => PathAccess::List,
            Right::Read => PathAccess::Read,
            Right::Write => PathAccess::Write,
            Right::Execute => PathAccess::Execute,
        };
        for (path, _) in paths.listed(right) {
            if path == RUNTIME_PATHS {
                rules.extend(runtime_paths.iter().map(|path| PathRule { path: path.clone(), access }));
            } else {
                rules.push(PathRule { path: path.into(), access });
            }
        }
    }
    rules
}
