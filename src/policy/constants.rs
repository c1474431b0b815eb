//! The names of system calls' arguments, such as `AF_INET`, to and from their values.

use super::Args;
use super::arguments::{Meaning, meanings};
use super::syscalls::Arch;
use crate::document::closest;
use crate::job::quoted;
use std::sync::LazyLock;

static CONSTANTS: LazyLock<Vec<Constant>> = LazyLock::new(|| read_table(include_str!("constants.txt")));

struct Constant {
    name: &'static str,
    family: &'static str,
    x86_64: u64,
    aarch64: u64,
}

impl Constant {
    fn value(&self, arch: Arch) -> u64 {
        match arch {
            Arch::X86_64 => self.x86_64,
            Arch::Aarch64 => self.aarch64,
        }
    }

    /// Whether it is a set of bits, and not one choice among several.
    fn is_flag(&self) -> bool {
        self.family.ends_with(" flag") || matches!(self.family, "mode bit" | "seal")
    }
}

fn read_table(text: &'static str) -> Vec<Constant> {
    let mut constants = Vec::new();
    let mut family = "";
    for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        if line.starts_with('[') {
            family = line.trim_matches(['[', ']']);
            continue;
        }
        let mut words = line.split(' ');
        let name = words.next().unwrap_or_default();
        let x86_64 = words.next().and_then(parse_number).expect("each built-in constant has a value");
        let aarch64 = words.next().and_then(parse_number).unwrap_or(x86_64);
        constants.push(Constant { name, family, x86_64, aarch64 });
    }
    constants
}

/// Reads a decimal, `0x` or `0o` number. A negative one is extended to 64 bits.
fn parse_number(text: &str) -> Option<u64> {
    match text.split_at_checked(2) {
        Some(("0x" | "0X", digits)) => u64::from_str_radix(digits, 16).ok(),
        Some(("0o" | "0O", digits)) => u64::from_str_radix(digits, 8).ok(),
        _ if text.starts_with('-') => text.parse::<i64>().ok().map(|signed| signed as u64),
        _ => text.parse().ok(),
    }
}

fn constants_of(meaning: &'static Meaning) -> impl Iterator<Item = &'static Constant> {
    CONSTANTS.iter().filter(|constant| meaning.families.contains(&constant.family))
}

/// The name of `args[argument]` on this host's architecture. The other arguments matter where its meaning depends on
/// them, as a socket option's does on its level.
pub fn name_among(call: &str, argument: usize, args: &Args) -> Option<&'static str> {
    let meaning = meanings(call, argument).find(|meaning| match meaning.selected_by {
        Some((other, values)) => values.contains(&(args[other] as i32)),
        None => true,
    })?;
    let found = constants_of(meaning).find(|constant| {
        let own = constant.value(Arch::NATIVE);
        own == args[argument] || own & u64::from(u32::MAX) == args[argument]
    });
    found.map(|constant| constant.name)
}

/// Reads a call's arguments as a command line gives them.
pub fn parse_arguments(arch: Arch, call: &str, texts: &[String]) -> Result<Vec<u64>, String> {
    let mut known = Vec::new();
    for (index, text) in texts.iter().enumerate() {
        let value = Argument { arch, call, index, wide: true, others: &known }.parse(text)?;
        known.push((index, value));
    }
    Ok(known.into_iter().map(|(_, value)| value).collect())
}

/// The argument that a value is written for.
pub struct Argument<'a> {
    pub arch: Arch,
    pub call: &'a str,
    pub index: usize,
    /// Whether all 64 bits count. If not, `~` and negative values give 32 bits.
    pub wide: bool,
    /// Values that other arguments are known to have, each with its argument's index.
    pub others: &'a [(usize, u64)],
}

impl Argument<'_> {
    /// Reads a number, a name in any letter case, or several joined with `|`. `~NAME` and `~(A | B)` are all the
    /// other bits.
    pub fn parse(&self, text: &str) -> Result<u64, String> {
        let text = text.trim();
        let Some(inverted) = text.strip_prefix('~') else { return self.parse_joined(text) };
        let inverted = inverted.trim();
        let joined = match inverted.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) {
            Some(joined) => joined,
            None if inverted.contains('|') => return Err("put what `~` inverts in brackets: ~(A | B)".into()),
            None => inverted,
        };
        let bits = self.parse_joined(joined)?;
        Ok(if self.wide { !bits } else { bits ^ u64::from(u32::MAX) })
    }

    fn parse_joined(&self, text: &str) -> Result<u64, String> {
        let mut joined = 0;
        let mut choice = None;
        for word in text.split('|').map(str::trim) {
            if let Some(number) = parse_number(word) {
                joined |= if word.starts_with('-') { self.narrowed(number) } else { number };
                continue;
            }
            let constant = self.find(word)?;
            if !constant.is_flag()
                && let Some(earlier) = choice.replace(constant.name)
            {
                return Err(format!(
                    "{earlier} and {} are not flags, so `|` cannot join them; give one, or a list in a file",
                    constant.name
                ));
            }
            joined |= self.narrowed(constant.value(self.arch));
        }
        Ok(joined)
    }

    /// A negative `int` as the 32 bits that a narrow condition compares.
    fn narrowed(&self, value: u64) -> u64 {
        match i32::try_from(value as i64) {
            Ok(int) if !self.wide => u64::from(int as u32),
            _ => value,
        }
    }

    /// The argument's meanings that the other arguments do not rule out.
    fn meanings(&self) -> impl Iterator<Item = &'static Meaning> {
        meanings(self.call, self.index).filter(|meaning| match meaning.selected_by {
            Some((other, values)) => {
                self.others.iter().all(|(index, value)| *index != other || values.contains(&(*value as i32)))
            }
            None => true,
        })
    }

    fn find(&self, word: &str) -> Result<&'static Constant, String> {
        let is_named = |constant: &&Constant| constant.name.eq_ignore_ascii_case(word);
        if let Some(constant) = self.meanings().flat_map(constants_of).find(is_named) {
            return Ok(constant);
        }
        if !word.starts_with(|first: char| first.is_ascii_alphabetic()) {
            return Err(format!(
                "{} is no value; give a number, such as 2, -1 or 0x10000, or a name, such as AF_INET",
                quoted(word)
            ));
        }
        match CONSTANTS.iter().find(is_named) {
            Some(constant) => Err(self.wrong_family(constant)),
            None => Err(self.unknown(word)),
        }
    }

    fn wrong_family(&self, constant: &Constant) -> String {
        let Self { call, index, .. } = self;
        let Constant { name, family, .. } = constant;
        let expected: Vec<_> = self.meanings().flat_map(|meaning| meaning.families).copied().collect();
        let expected = if expected.is_empty() { "number".to_owned() } else { expected.join(" or ") };
        let mut message = format!(
            "{name} is {}, but argument {index} of {call} is {}",
            with_article(family),
            with_article(&expected)
        );
        for other in 0..6 {
            let Some(meaning) = meanings(call, other).find(|meaning| meaning.families.contains(family))
            else {
                continue;
            };
            match meaning.selected_by {
                Some((selector, _)) if other == *index => {
                    message += &format!(" with this value of argument {selector}");
                }
                _ => message += &format!("; it goes in argument {other}, counting from 0"),
            }
        }
        message
    }

    fn unknown(&self, word: &str) -> String {
        // `closest` compares in lower case.
        let lower = |constant: &Constant| constant.name.to_lowercase();
        let mut names: Vec<_> = self.meanings().flat_map(constants_of).map(lower).collect();
        if names.is_empty() {
            names = CONSTANTS.iter().map(lower).collect();
        }
        let hint = match closest(word, names.iter().map(String::as_str)) {
            Some(likely) => format!("did you mean {:?}?", likely.to_uppercase()),
            None => "give its number".to_owned(),
        };
        format!("no constant is named {}; {hint}", quoted(word))
    }
}

fn with_article(noun: &str) -> String {
    let article = if noun.starts_with(['a', 'i', 'o', 'I']) { "an" } else { "a" };
    format!("{article} {noun}")
}

#[cfg(test)]
mod tests {
    use super::super::arguments::MEANINGS;
    use super::super::syscalls::known_names;
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn the_two_tables_name_the_same_families_and_only_real_calls() {
        let taken: BTreeSet<_> = MEANINGS.iter().flat_map(|meaning| meaning.families).copied().collect();
        assert_eq!(taken, CONSTANTS.iter().map(|constant| constant.family).collect::<BTreeSet<_>>());
        for call in MEANINGS.iter().flat_map(|meaning| meaning.calls) {
            assert!(known_names().contains(call), "{call}");
        }
    }

    #[test]
    fn a_socket_option_is_named_by_its_level() {
        assert_eq!(name_among("socket", 0, &[40, 0, 0, 0, 0, 0]), Some("AF_VSOCK"));
        assert_eq!(name_among("setsockopt", 2, &[0, 1, 31, 0, 0, 0]), Some("SO_PEERSEC"));
        assert_eq!(name_among("setsockopt", 2, &[0, 6, 31, 0, 0, 0]), Some("TCP_ULP"));
    }
}
