//! A policy in the form that the privileged code enforces: a filter, and lists of paths and call numbers.

use crate::policy::filter::{self, FilterMode};
use crate::policy::syscalls::Arch;
use crate::policy::{Action, Paths, Policy, RUNTIME_PATHS, Right};
use anyhow::Result;
use privileged::sys::for_main_crate::replay::instruction;
use seccompiler::sock_filter;
use std::path::Path;
use wire::catalog::{Confinement, PathAccess, PathRule, RefusalRules};
use wire::{VOLUMES_FOLDER, WORK_FOLDER};

pub fn confinement(policy: &Policy, mode: FilterMode) -> Result<Confinement> {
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
            Action::Allow | Action::Skip | Action::Absent | Action::Invalid => {}
        }
    }
    // A policy that keeps what can be written apart from what can be executed does so in an overlay too.
    let runs_own_files = [Right::Write, Right::Execute].map(|right| policy.paths.grants(right, WORK_FOLDER));
    Ok(Confinement {
        sha256: policy.sha256(),
        filter: instructions(&filter::compile(policy, Arch::NATIVE, mode)?),
        paths: path_rules(&policy.paths),
        runtime_access: access_to(&policy.paths, RUNTIME_PATHS),
        overlay_access: if runs_own_files == [true, true] { vec![PathAccess::Write] } else { Vec::new() },
        refusals,
        has_writable_root: policy.paths.grants(Right::Write, "/"),
    })
}

pub fn instructions(program: &[sock_filter]) -> Vec<u64> {
    program.iter().map(|step| instruction(step.code, step.jt, step.jf, step.k)).collect()
}

/// Without those for `$runtime`, whose paths depend on the cell's root folder.
pub fn path_rules(paths: &Paths) -> Vec<PathRule> {
    let mut rules = Vec::new();
    for right in Right::ALL {
        for (path, _) in paths.listed(right).filter(|(path, _)| *path != RUNTIME_PATHS) {
            rules.push(PathRule { path: path.into(), access: access(right) });
        }
    }
    rules
}

/// A job may do in its volumes what it may in its work folder, unless the mount is read-only.
pub fn volume_rules(paths: &Paths) -> impl Iterator<Item = PathRule> {
    access_to(paths, WORK_FOLDER).into_iter().map(|access| PathRule { path: VOLUMES_FOLDER.into(), access })
}

/// What the rules that name this very path give.
fn access_to(paths: &Paths, wanted: &str) -> Vec<PathAccess> {
    let is_given = |right: &Right| paths.listed(*right).any(|(path, _)| Path::new(path) == Path::new(wanted));
    Right::ALL.into_iter().filter(is_given).map(access).collect()
}

fn access(right: Right) -> PathAccess {
    match right {
        Right::List => PathAccess::List,
        Right::Read => PathAccess::Read,
        Right::Write => PathAccess::Write,
        Right::Execute => PathAccess::Execute,
    }
}
