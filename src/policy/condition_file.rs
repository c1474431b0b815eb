//! A condition as a policy file writes it, with numbers or the names of constants.

use super::constants::Argument;
use super::syscalls::Arch;
use super::{Condition, Test};
use schemars::JsonSchema;
use serde::Deserialize;

/// A test of one argument. All of its parts must hold.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Condition")]
pub struct ConditionFile {
    /// Which argument, counting from 0.
    #[schemars(range(max = 5))]
    arg: u8,
    /// How many of the argument's low bits are compared: 32 (the default, as for a C `int`) or 64.
    #[schemars(extend("enum" = [32, 64]))]
    bits: Option<u8>,
    /// Only these bits are compared with `is`.
    mask: Option<Value>,
    /// The argument has this value, or one of these.
    is: Option<Values>,
    /// The argument does not have this value, or any of these.
    is_not: Option<Values>,
    /// The smallest value that is allowed.
    at_least: Option<Value>,
    /// The largest value that is allowed.
    at_most: Option<Value>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a number of 0 or more, or a name in quotes such as \"AF_INET\"")]
enum Value {
    Number(u64),
    /// A constant such as "AF_INET", flags such as "O_WRONLY | O_CREAT", or all other bits: "~(A | B)".
    Names(String),
}

#[derive(Deserialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "expected a number of 0 or more, a name in quotes such as \"AF_INET\", or a list of them"
)]
enum Values {
    One(Value),
    Several(Vec<Value>),
}

fn listed(given: &Option<Values>) -> &[Value] {
    match given {
        None => &[],
        Some(Values::One(value)) => std::slice::from_ref(value),
        Some(Values::Several(values)) => values,
    }
}

impl Value {
    fn number(&self, argument: &Argument) -> Result<u64, String> {
        let number = match self {
            Self::Number(number) => *number,
            Self::Names(text) => argument.parse(text)?,
        };
        if !argument.wide && number > u32::MAX.into() {
            return Err("a value does not fit 32 bits; add `bits = 64`".into());
        }
        Ok(number)
    }
}

impl ConditionFile {
    fn argument<'a>(&self, arch: Arch, call: &'a str, others: &'a [(usize, u64)]) -> Argument<'a> {
        Argument { arch, call, index: self.arg.into(), wide: self.bits == Some(64), others }
    }

    /// The values that this condition fixes its argument to, each with the argument's index. They decide which
    /// names fit the other arguments, as a socket option must fit its level.
    pub fn fixed_values(&self, arch: Arch, call: &str) -> Vec<(usize, u64)> {
        if self.mask.is_some() {
            return Vec::new();
        }
        let argument = self.argument(arch, call, &[]);
        // `alternatives` reports the values that cannot be read.
        let numbers = listed(&self.is).iter().filter_map(|value| value.number(&argument).ok());
        numbers.map(|number| (argument.index, number)).collect()
    }

    /// One list of conditions for each value of `is`. `others` has the [`Self::fixed_values`] of the whole group.
    pub fn alternatives(
        &self,
        arch: Arch,
        call: &str,
        others: &[(usize, u64)],
    ) -> Result<Vec<Vec<Condition>>, String> {
        let is = listed(&self.is);
        let is_not = listed(&self.is_not);
        if !matches!(self.bits, None | Some(32 | 64)) {
            return Err("`bits` is 32 or 64".into());
        } else if self.arg > 5 {
            return Err("`arg` is 0 to 5".into());
        } else if self.is.is_some() && is.is_empty() {
            return Err("`is` is empty, so the rule never matches".into());
        } else if self.mask.is_some() && (is.is_empty() || !is_not.is_empty()) {
            return Err("`mask` goes with `is` alone".into());
        }
        let argument = self.argument(arch, call, others);
        let condition = |test| Condition { arg: self.arg, wide: argument.wide, test };

        let mut always = Vec::new();
        for value in is_not {
            always.push(condition(Test::IsNot(value.number(&argument)?)));
        }
        if let Some(value) = &self.at_least {
            always.push(condition(Test::AtLeast(value.number(&argument)?)));
        }
        if let Some(value) = &self.at_most {
            always.push(condition(Test::AtMost(value.number(&argument)?)));
        }
        if is.is_empty() && always.is_empty() {
            return Err("give `is`, `is_not`, `at_least` or `at_most`".into());
        } else if is.is_empty() {
            return Ok(vec![always]);
        }

        let mut alternatives = Vec::new();
        for value in is {
            let is = value.number(&argument)?;
            let test = match &self.mask {
                Some(mask) => Test::Masked { mask: mask.number(&argument)?, is },
                None => Test::Is(is),
            };
            alternatives.push([always.as_slice(), &[condition(test)]].concat());
        }
        Ok(alternatives)
    }
}
