//! What a policy says of one system call.

use crate::document::Located;
use crate::job::name_of;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::sync::Arc;

/// The six arguments of a system call.
pub type Args = [u64; 6];

/// From the mildest to the harshest.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    /// The call goes ahead.
    Allow,
    /// Returns 0 and does nothing, for calls whose effect a program cannot observe.
    Skip,
    /// A quiet `ENOSYS`, for calls that libraries probe and fall back from.
    Absent,
    /// A quiet `EINVAL`, for calls that libraries fall back from only on that error.
    Invalid,
    /// `EPERM`, and named in the result.
    #[default]
    Refuse,
    /// Ends the job as a `policy_violation`.
    Kill,
}

#[derive(Clone, Debug, Default)]
pub struct Rule {
    /// The call is allowed if any of these holds.
    pub allowed_when: Vec<Clause>,
    pub otherwise: Action,
    /// The group that set `otherwise`, if any did.
    pub origin: Option<RuleSource>,
}

/// Conditions that must all hold.
#[derive(Clone, Debug)]
pub struct Clause {
    pub conditions: Vec<Condition>,
    pub origin: RuleSource,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Condition {
    pub arg: u8,
    /// Whether all 64 bits are compared. Most arguments are C `int`s, whose upper half the kernel ignores.
    pub wide: bool,
    pub test: Test,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Test {
    Is(u64),
    IsNot(u64),
    AtLeast(u64),
    AtMost(u64),
    Masked { mask: u64, is: u64 },
}

/// The group that a rule was written in, and the call's place there.
#[derive(Clone, Debug)]
pub struct RuleSource {
    pub group: Arc<str>,
    pub reason: Arc<str>,
    pub place: Located,
}

/// Formats an argument: small numbers in decimal, and larger ones, which are usually flags, in hex.
pub fn number(value: u64) -> String {
    if value <= 1024 { value.to_string() } else { format!("{value:#X}") }
}

impl Rule {
    /// The verdict on these arguments, and the clause that allowed them if one did.
    pub fn decide(&self, args: &Args) -> (Action, Option<&Clause>) {
        match self.matching_clause(args) {
            Some(index) => (Action::Allow, self.allowed_when.get(index)),
            None => (self.otherwise, None),
        }
    }

    /// The group that decides on these arguments, if any does.
    pub fn source_of(&self, args: &Args) -> Option<&RuleSource> {
        match self.decide(args).1 {
            Some(clause) => Some(&clause.origin),
            None => self.origin.as_ref(),
        }
    }

    pub fn matching_clause(&self, args: &Args) -> Option<usize> {
        self.allowed_when
            .iter()
            .position(|clause| clause.conditions.iter().all(|condition| condition.holds(args)))
    }

    pub fn ever_allows(&self) -> bool {
        self.otherwise == Action::Allow || !self.allowed_when.is_empty()
    }

    pub fn describe(&self) -> String {
        match self.allowed_when.iter().map(Clause::describe).collect::<Vec<_>>().as_slice() {
            [] => name_of(&self.otherwise),
            clauses => format!("allow when ({}), else {}", clauses.join(") or ("), name_of(&self.otherwise)),
        }
    }
}

impl Clause {
    pub fn describe(&self) -> String {
        self.conditions.iter().map(Condition::to_string).collect::<Vec<_>>().join(" and ")
    }
}

impl Condition {
    /// The condition `arg & mask == is`. A mask of all 32 or 64 bits becomes a plain comparison.
    pub fn masked(arg: u8, mask: u64, is: u64) -> Self {
        let whole = mask == u64::from(u32::MAX) || mask == u64::MAX;
        Self {
            arg,
            wide: mask > u32::MAX.into(),
            test: if whole { Test::Is(is) } else { Test::Masked { mask, is } },
        }
    }

    /// A mask of the argument's bits that are compared: the low 32, or all 64.
    pub fn width(&self) -> u64 {
        if self.wide { u64::MAX } else { u32::MAX.into() }
    }

    fn holds(&self, args: &Args) -> bool {
        let given = args[usize::from(self.arg)] & self.width();
        match self.test {
            Test::Is(value) => given == value,
            Test::IsNot(value) => given != value,
            Test::AtLeast(value) => given >= value,
            Test::AtMost(value) => given <= value,
            Test::Masked { mask, is } => given & mask == is,
        }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (operator, value) = match self.test {
            Test::Is(value) => ("==".to_owned(), value),
            Test::IsNot(value) => ("!=".to_owned(), value),
            Test::AtLeast(value) => (">=".to_owned(), value),
            Test::AtMost(value) => ("<=".to_owned(), value),
            Test::Masked { mask, is } => (format!("& {mask:#X} =="), is),
        };
        write!(f, "arg{}{} {operator} {}", self.arg, if self.wide { " (64 bits)" } else { "" }, number(value))
    }
}
