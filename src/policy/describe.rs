//! Calls and conditions for people to read: with the names of constants, and with alternatives merged.

use super::constants::name_among;
use super::{Args, Clause, Condition, Test, number, signatures};

const LOW_HALF: u64 = u32::MAX as u64;

/// A call with its arguments, such as `socket(AF_VSOCK, 0, 0)`.
pub fn call(name: &str, args: &Args) -> String {
    let taken = signatures::widths(name).map_or(args.len(), <[_]>::len);
    let set = args.iter().rposition(|value| *value != 0).map_or(0, |last| last + 1);
    let shown: Vec<_> = (0..taken.max(set)).map(|index| argument(name, index, args)).collect();
    format!("{name}({})", shown.join(", "))
}

fn argument(call: &str, index: usize, args: &Args) -> String {
    if let Some(name) = name_among(call, index, args) {
        return name.to_owned();
    }
    let mut low = *args;
    low[index] &= LOW_HALF;
    match name_among(call, index, &low) {
        Some(name) => format!("{}|{name}", number(args[index] & !LOW_HALF)),
        None => number(args[index]),
    }
}

/// A test of one argument against one or more values.
#[derive(Clone, PartialEq)]
struct Term {
    /// Such as `arg1 & 0xF`.
    operand: String,
    operator: &'static str,
    values: Vec<String>,
}

impl Term {
    fn new(call: &str, condition: &Condition, known: &Args) -> Self {
        let index = usize::from(condition.arg);
        let named = |value| {
            let mut args = *known;
            args[index] = value;
            name_among(call, index, &args).map_or_else(|| number(value), str::to_owned)
        };
        let mut operand = format!("arg{index}{}", if condition.wide { " (64 bits)" } else { "" });
        let (operator, value) = match condition.test {
            Test::Is(value) => ("==", named(value)),
            Test::IsNot(value) => ("!=", named(value)),
            Test::AtLeast(value) => (">=", number(value)),
            Test::AtMost(value) => ("<=", number(value)),
            Test::Masked { mask, is } => {
                operand += &format!(" & {mask:#X}");
                // Under a mask, 0 mostly means that none of its flags is set.
                ("==", if is == 0 { number(is) } else { named(is) })
            }
        };
        Self { operand, operator, values: vec![value] }
    }

    fn is_like(&self, other: &Self, operator: &str) -> bool {
        self.operand == other.operand && self.operator == operator && other.operator == operator
    }

    fn text(&self) -> String {
        match (self.values.as_slice(), self.operator) {
            ([value], operator) => format!("{} {operator} {value}", self.operand),
            (values, "!=") => format!("{} not in ({})", self.operand, values.join(", ")),
            (values, _) => format!("{} in ({})", self.operand, values.join(", ")),
        }
    }
}

fn terms(call: &str, clause: &Clause) -> Vec<Term> {
    // What one argument means can depend on another. A free argument gets a value that selects no meaning.
    let mut known = [u64::MAX; 6];
    for condition in &clause.conditions {
        if let Test::Is(value) = condition.test {
            known[usize::from(condition.arg)] = value;
        }
    }
    let mut terms: Vec<Term> = Vec::new();
    for condition in &clause.conditions {
        let term = Term::new(call, condition, &known);
        match terms.last_mut() {
            Some(last) if last.is_like(&term, "!=") => last.values.extend(term.values),
            _ => terms.push(term),
        }
    }
    terms
}

fn joined(terms: &[Term]) -> String {
    terms.iter().map(Term::text).collect::<Vec<_>>().join(" and ")
}

pub fn clause(call: &str, clause: &Clause) -> String {
    joined(&terms(call, clause))
}

/// Clauses of which any may hold. Those that differ only in the value of one argument become one.
pub fn alternatives<'a>(call: &str, clauses: impl IntoIterator<Item = &'a Clause>) -> Vec<String> {
    let mut rows: Vec<Vec<Term>> = clauses.into_iter().map(|clause| terms(call, clause)).collect();
    for column in (0..rows.iter().map(Vec::len).max().unwrap_or(0)).rev() {
        let mut merged: Vec<Vec<Term>> = Vec::new();
        for row in rows {
            match merged.iter_mut().find(|other| differ_only_in(other, &row, column)) {
                Some(other) => other[column].values.extend_from_slice(&row[column].values),
                None => merged.push(row),
            }
        }
        rows = merged;
    }
    rows.iter().map(|row| joined(row)).collect()
}

fn differ_only_in(a: &[Term], b: &[Term], column: usize) -> bool {
    a.len() == b.len()
        && column < a.len()
        && a[column].is_like(&b[column], "==")
        && (0..a.len()).all(|index| index == column || a[index] == b[index])
}
