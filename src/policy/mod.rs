//! Policies: which system calls and paths a job may use, and why.

pub mod bpf;
pub mod cubes;
pub mod diff;
mod file;
pub mod filter;
#[cfg(test)]
mod interpreter;
pub mod lint;
pub mod oci;
mod paths;
mod rule;
mod set;
pub mod syscalls;
#[cfg(test)]
mod tests;
pub mod write;

pub use cubes::Args;
pub use paths::{Paths, RUNTIME_PATHS, Right};
pub use rule::{Action, Clause, Condition, Origin, Rule, Test, number};
pub use set::{Faults, PolicySet, internal};

use crate::document::Located;
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use syscalls::Arch;

/// What the launcher does between loading the filter and starting the job.
pub const LAUNCH_CALLS: [&str; 7] = ["read", "close", "sendmsg", "brk", "mmap", "munmap", "exit_group"];

/// A policy after inheritance. A call with no rule is refused.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub name: String,
    pub file: String,
    pub purpose: String,
    pub rules: BTreeMap<String, Rule>,
    pub paths: Paths,
    /// Risky calls and paths that it means to allow, each with its reason.
    pub accepted: BTreeMap<String, String>,
}

impl Policy {
    pub fn rule(&self, call: &str) -> &Rule {
        static REFUSED: Rule = Rule { allowed_when: Vec::new(), otherwise: Action::Refuse, origin: None };
        self.rules.get(call).unwrap_or(&REFUSED)
    }

    /// What happens to `call` when no condition allows it.
    pub fn action(&self, call: &str) -> Action {
        self.rule(call).otherwise
    }

    /// With any arguments.
    pub fn allowed_calls(&self, arch: Arch) -> usize {
        arch.calls().filter(|(_, call)| self.rule(call).ever_allows()).count()
    }

    /// No program can start without opening files, so its jobs must be forks of one that has started.
    pub fn forbids_opening(&self) -> bool {
        !self.rule("openat").ever_allows()
    }

    /// Why no job could run under it, if none could.
    pub fn unusable(&self) -> Option<Located> {
        let lacking: Vec<_> =
            LAUNCH_CALLS.into_iter().filter(|call| self.action(call) != Action::Allow).collect();
        let message = match filter::compile(self, Arch::NATIVE, filter::Refusal::Notify).map(drop) {
            Err(error) => format!("{error:#}"),
            Ok(()) if lacking.is_empty() => return None,
            Ok(()) => format!("no job can start unless these are allowed: {}", lacking.join(", ")),
        };
        Some(Located { file: self.file.clone(), line: 1, column: 1, message })
    }

    pub fn usable(self) -> Result<Self, Located> {
        self.unusable().map_or(Ok(self), Err)
    }

    /// A hash of what is enforced. Comments, reasons, order and line ends do not change it.
    pub fn sha256(&self) -> String {
        let mut calls = BTreeMap::new();
        for (call, rule) in &self.rules {
            let mut clauses: Vec<_> = rule.allowed_when.iter().map(|clause| &clause.conditions).collect();
            clauses.sort();
            clauses.dedup();
            if rule.otherwise != Action::Refuse || !clauses.is_empty() {
                calls.insert(call, (rule.otherwise, clauses));
            }
        }
        let canonical = serde_json::to_vec(&(calls, self.paths.lists())).expect("plain data serialises");
        hex::encode(Sha256::digest(canonical))
    }
}
