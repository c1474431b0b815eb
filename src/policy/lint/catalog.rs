//! The risks that the checks know, read from `risks.toml` and `siblings.toml`.

use crate::policy::cubes::{self, Cube};
use crate::policy::{Args, Policy};
use serde::Deserialize;
use std::sync::LazyLock;

pub static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    // siblings.toml comes first, since it starts with a top-level key.
    toml::from_str(concat!(include_str!("siblings.toml"), include_str!("risks.toml")))
        .expect("the built-in risks are valid")
});

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Catalog {
    #[serde(rename = "check")]
    checks: Vec<Risk>,
    #[serde(rename = "widening")]
    pub widenings: Vec<Risk>,
    #[serde(rename = "sibling")]
    pub siblings: Vec<Risk>,
    #[serde(rename = "exposure")]
    pub exposures: Vec<Risk>,
    /// Calls from which libraries fall back to a sibling, when they get `ENOSYS`.
    pub fallbacks: Vec<String>,
}

impl Catalog {
    /// Every risk that a finding can have.
    pub fn reportable(&self) -> impl Iterator<Item = &Risk> {
        self.checks.iter().chain(&self.widenings).chain(&self.siblings)
    }

    /// The `[[check]]` with this id, which the code knows to exist.
    pub fn check(&self, id: &str) -> &Risk {
        self.checks.iter().find(|risk| risk.id == id).expect("risks.toml has every check")
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Risk {
    pub id: String,
    pub reason: String,
    #[serde(default)]
    pub calls: Vec<CallPattern>,
    /// Further ways around a refusal of one of `calls`.
    #[serde(default)]
    pub also: Vec<CallPattern>,
    needs: Option<CallPattern>,
}

impl Risk {
    /// False if the policy refuses a call without which the risk cannot arise.
    pub fn applies_to(&self, policy: &Policy) -> bool {
        self.needs.as_ref().is_none_or(|needed| needed.is_allowed_by(policy))
    }
}

/// A system call, with any arguments or with certain ones.
#[derive(Deserialize)]
#[serde(untagged)]
pub enum CallPattern {
    AnyArguments(String),
    SomeArguments { call: String, when: Vec<ArgumentPattern> },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ArgumentPattern {
    arg: u8,
    mask: Option<u32>,
    is: Vec<u64>,
}

impl CallPattern {
    pub fn call(&self) -> &str {
        match self {
            Self::AnyArguments(call) | Self::SomeArguments { call, .. } => call,
        }
    }

    pub fn takes_any_arguments(&self) -> bool {
        matches!(self, Self::AnyArguments(_))
    }

    /// The arguments that match.
    pub fn cubes(&self) -> Vec<Cube> {
        let mut matching = vec![Cube::default()];
        if let Self::SomeArguments { when, .. } = self {
            for ArgumentPattern { arg, mask, is } in when {
                let mask = mask.unwrap_or(u32::MAX).into();
                let values: Vec<_> = is.iter().map(|value| Cube::on(*arg, mask, *value)).collect();
                matching = cubes::intersection(&matching, &values).collect();
            }
        }
        matching
    }

    /// Arguments that match and that the policy allows. A rule that is too complex to decide counts as allowing.
    pub fn allowed_example(&self, policy: &Policy) -> Option<Args> {
        let allowed = cubes::allowed(policy.rule(self.call())).unwrap_or_else(|_| vec![Cube::default()]);
        let matching = self.cubes();
        let first = cubes::intersection(&matching, &allowed).next();
        first.map(|cube| cube.value)
    }

    pub fn is_allowed_by(&self, policy: &Policy) -> bool {
        self.allowed_example(policy).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::syscalls::known_names;
    use std::collections::BTreeSet;

    #[test]
    fn ids_are_unique_and_calls_exist() {
        let mut ids = BTreeSet::new();
        for risk in CATALOG.reportable().chain(&CATALOG.exposures) {
            assert!(ids.insert(&risk.id) && !known_names().contains(risk.id.as_str()), "{}", risk.id);
            for pattern in risk.calls.iter().chain(&risk.also).chain(&risk.needs) {
                assert!(known_names().contains(pattern.call()), "{}", pattern.call());
            }
        }
    }
}
