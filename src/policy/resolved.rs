//! A policy after inheritance has been resolved.

use super::paths::Paths;
use super::rule::{Action, Rule};
use super::syscalls::Arch;
use crate::document::Located;
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;

/// The system calls that the launcher makes between loading the filter and starting the job. Every policy
/// must allow them.
pub const LAUNCH_CALLS: [&str; 7] = ["read", "close", "sendmsg", "brk", "mmap", "munmap", "exit_group"];

/// The kernel lets these past every filter, for its own tracing.
pub const EXEMPT_CALLS: [&str; 2] = ["uretprobe", "uprobe"];

/// A policy after inheritance. A call with no rule is refused.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub name: String,
    pub file: String,
    pub purpose: String,
    pub rules: BTreeMap<String, Rule>,
    pub paths: Paths,
    /// The risks that it means to take, each with its reason.
    pub accepted: BTreeMap<String, String>,
    /// Where each of `accepted` was written, for a policy that was read from files.
    pub accepted_at: BTreeMap<String, Located>,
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

    /// How many of the architecture's system calls are allowed, with at least some arguments.
    pub fn allowed_calls(&self, arch: Arch) -> usize {
        arch.calls().filter(|(_, call)| self.rule(call).ever_allows()).count()
    }

    /// Whether `openat` is refused. No program can start without it, so jobs must then be forked from a
    /// template.
    pub fn forbids_opening(&self) -> bool {
        !self.rule("openat").ever_allows()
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
