//! How one policy differs from another in what it enforces, however each is written.

use super::cubes::{self, TooComplex, allows_all_arguments};
use super::{Args, Policy, Right, Rule};
use crate::job::name_of;
use serde::Serialize;
use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// Something is allowed that was not, whatever else changed.
    Widened,
    Narrowed,
    /// The same is allowed, and the rest is refused in another way.
    Changed,
}

#[derive(Debug, Serialize)]
pub struct Change {
    pub direction: Direction,
    /// A system call, or a right and a path.
    pub subject: String,
    pub before: String,
    pub after: String,
    /// Arguments that one allows and the other does not, where conditions are involved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub example: Option<Args>,
}

/// Widenings first.
pub fn changes(before: &Policy, after: &Policy) -> Vec<Change> {
    let calls: BTreeSet<_> = before.rules.keys().chain(after.rules.keys()).collect();
    let mut changes: Vec<_> =
        calls.into_iter().filter_map(|call| of_call(call, before.rule(call), after.rule(call))).collect();
    for subject in paths_only_in(after, before) {
        changes.push(path_change(Direction::Widened, subject, "refuse", "allow"));
    }
    for subject in paths_only_in(before, after) {
        changes.push(path_change(Direction::Narrowed, subject, "allow", "refuse"));
    }
    changes.sort_by_key(|change| change.direction);
    changes
}

/// Each right on a path that `policy` grants and `other` does not, such as `read /etc`.
fn paths_only_in(policy: &Policy, other: &Policy) -> Vec<String> {
    let mut subjects = Vec::new();
    for right in Right::ALL {
        for (path, _) in policy.paths.listed(right) {
            // `read` includes `list`, which the other policy lacks if it reads only by way of `execute`.
            let lacks_listing = right == Right::Read && !other.paths.grants(Right::List, path);
            if !other.paths.grants(right, path) || lacks_listing {
                subjects.push(format!("{} {path}", name_of(&right)));
            }
        }
    }
    subjects
}

fn path_change(direction: Direction, subject: String, before: &str, after: &str) -> Change {
    Change { direction, subject, before: before.to_owned(), after: after.to_owned(), example: None }
}

/// An example of arguments that `rule` allows and `other` does not.
fn allowed_only_by(rule: &Rule, other: &Rule) -> Result<Option<Args>, TooComplex> {
    let difference = cubes::subtract(&cubes::allowed(rule)?, &cubes::allowed(other)?)?;
    Ok(difference.first().map(|cube| cube.value))
}

fn of_call(call: &str, before: &Rule, after: &Rule) -> Option<Change> {
    let old = before.describe();
    let new = after.describe();
    if old == new {
        return None;
    }
    let (direction, example) = match allowed_only_by(after, before) {
        Ok(Some(args)) => (Direction::Widened, Some(args)),
        // Fail closed: a change that is too complex to compare counts as a widening.
        Err(TooComplex) => (Direction::Widened, None),
        Ok(None) => match allowed_only_by(before, after) {
            Ok(Some(args)) => (Direction::Narrowed, Some(args)),
            Err(TooComplex) => (Direction::Narrowed, None),
            Ok(None) if before.otherwise == after.otherwise || allows_all_arguments(after) => return None,
            Ok(None) => (Direction::Changed, None),
        },
    };
    let has_conditions = !before.allowed_when.is_empty() || !after.allowed_when.is_empty();
    let example = if has_conditions { example } else { None };
    Some(Change { direction, subject: call.to_owned(), before: old, after: new, example })
}
