//! Whether an output is the expected one.

use crate::job::{Compare, Problem};

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

#[derive(Clone, Copy, Debug)]
pub struct Comparison {
    compare: Compare,
    tolerance: Option<f64>,
}

impl Comparison {
    /// A tolerance alone implies [`Compare::Tokens`].
    pub fn new(compare: Option<Compare>, tolerance: Option<f64>) -> Result<Self, Problem> {
        let usual = if tolerance.is_some() { Compare::Tokens } else { Compare::Lines };
        let compare = compare.unwrap_or(usual);
        if tolerance.is_some() && compare != Compare::Tokens {
            return Err(Problem::invalid("tolerance", "needs `compare` to be `tokens`"));
        }
        if tolerance.is_some_and(|tolerance| tolerance < 0.0) {
            return Err(Problem::invalid("tolerance", "cannot be negative"));
        }
        Ok(Self { compare, tolerance })
    }

    pub fn accepts(&self, output: &[u8], expected: &[u8]) -> bool {
        match self.compare {
            Compare::Exact => output == expected,
            Compare::Lines => lines(output).eq(lines(expected)),
            Compare::Tokens => {
                let mut given = tokens(output);
                for wanted in tokens(expected) {
                    if !given.next().is_some_and(|token| self.accepts_token(token, wanted)) {
                        return false;
                    }
                }
                given.next().is_none()
            }
        }
    }

    fn accepts_token(&self, token: &[u8], wanted: &[u8]) -> bool {
        if token == wanted {
            return true;
        }
        let Some(tolerance) = self.tolerance else { return false };
        let (Some(given), Some(right)) = (number(token), number(wanted)) else { return false };
        // A float cannot tell large integers apart.
        if tolerance == 0.0 && right.abs() >= 2f64.powi(f64::MANTISSA_DIGITS as i32) {
            return false;
        }
        // Decimal fractions are rounded when read, so 1.1 - 1.0 comes out a little above 0.1.
        let allowed = tolerance * right.abs().max(1.0) * (1.0 + 1e-9);
        (given - right).abs() <= allowed
    }
}

/// As C's `isspace`.
fn is_space(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == b'\x0b'
}

fn trim_end(text: &[u8]) -> &[u8] {
    let spaces = text.iter().rev().take_while(|byte| is_space(byte)).count();
    &text[..text.len() - spaces]
}

fn without_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text)
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    trim_end(without_mark(text)).split(|byte| *byte == b'\n').map(trim_end)
}

fn tokens(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    without_mark(text).split(is_space).filter(|token| !token.is_empty())
}

/// `nan` and `inf` are words, and equal only themselves.
fn number(token: &[u8]) -> Option<f64> {
    let value: f64 = str::from_utf8(token).ok()?.parse().ok()?;
    if value.is_finite() { Some(value) } else { None }
}

#[cfg(test)]
mod tests {
    use super::Compare::*;
    use super::*;

    #[test]
    fn each_comparison_ignores_only_what_it_says() {
        for (compare, tolerance, output, expected, is_accepted) in [
            (Lines, None, "1 2 \t\r\n3\n\n\n", "\u{FEFF}1 2\n3", true),
            (Lines, None, "", "\n", true),
            (Lines, None, " 1", "1", false),
            (Lines, None, "1\n\n2", "1\n2", false),
            (Lines, None, "1  2", "1 2", false),
            (Lines, None, "1\n2", "1", false),
            (Exact, None, "1\n", "1\n", true),
            (Exact, None, "1\n", "1", false),
            (Tokens, None, " 1\n\n2 ", "1 2", true),
            (Tokens, None, "1.0", "1", false),
            (Tokens, None, "1 2", "1", false),
            (Tokens, None, "1", "1 2", false),
            (Tokens, Some(0.1), "x 1.1", "x 1.0", true),
            (Tokens, Some(0.1), "x 1.11", "x 1.0", false),
            (Tokens, Some(1e-6), "1000000.5", "1e6", true),
            (Tokens, Some(1e-6), "-0.0000001", "0", true),
            (Tokens, Some(1e-6), "YES", "yes", false),
            (Tokens, Some(9.0), "nan", "1", false),
            (Tokens, Some(9.0), "1e999", "inf", false),
            (Tokens, Some(0.0), "1.0", "1", true),
            (Tokens, Some(0.0), "9007199254740993", "9007199254740992", false),
        ] {
            let comparison = Comparison::new(Some(compare), tolerance).unwrap();
            let found = comparison.accepts(output.as_bytes(), expected.as_bytes());
            assert_eq!(found, is_accepted, "{compare:?} {tolerance:?} {output:?} {expected:?}");
        }
    }
}
