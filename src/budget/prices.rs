//! The table of models: their prices and vocabularies.

use crate::config::units::{self, MicroUsd};
use crate::document::{Document, Located, any_case};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use toml::Spanned;

const BUILT_IN: &str = include_str!("../../prices/models.toml");

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Vocabulary {
    #[serde(alias = "cl100k_base")]
    Cl100k,
    #[serde(alias = "o200k_base")]
    O200k,
}

/// An entry of the price table. Its prices are for a million tokens.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Model {
    #[serde(deserialize_with = "units::usd")]
    pub input: MicroUsd,
    #[serde(deserialize_with = "units::usd")]
    pub output: MicroUsd,
    #[serde(default, deserialize_with = "any_case")]
    pub vocabulary: Option<Vocabulary>,
}

impl Model {
    pub fn price(&self) -> Price {
        Price { input: self.input, output: self.output }
    }
}

/// What a million tokens cost.
#[derive(Clone, Copy)]
pub struct Price {
    pub input: MicroUsd,
    pub output: MicroUsd,
}

impl Price {
    /// Rounded up, so that no call that has a price is free.
    pub fn cost(self, input_tokens: u64, output_tokens: u64) -> MicroUsd {
        let input = u128::from(self.input) * u128::from(input_tokens);
        let output = u128::from(self.output) * u128::from(output_tokens);
        (input + output).div_ceil(1_000_000).min(units::MOST_MICRO_USD.into()) as MicroUsd
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PriceFile {
    version: Option<Spanned<u32>>,
    date: toml::Value,
    unknown: Option<Spanned<Model>>,
    #[serde(default)]
    models: BTreeMap<String, Model>,
}

pub struct Prices {
    /// By name in lower case, each with the date of its file.
    models: BTreeMap<String, (Model, String)>,
    /// Stands in for any model that is not in the table.
    unknown: (Model, String),
}

pub struct PriceEntry<'a> {
    pub model: Model,
    pub date: &'a str,
    pub is_known: bool,
}

impl Prices {
    /// The operator's file adds to the built-in table, and replaces any entry of the same name.
    pub fn load(operator_file: Option<&Document>) -> Result<Self, Located> {
        let built_in = Document::new("prices/models.toml", BUILT_IN);
        let mut models = BTreeMap::new();
        let mut unknown = None;
        for document in [&built_in].into_iter().chain(operator_file) {
            let file: PriceFile = document.parse()?;
            document.check_version(file.version.as_ref())?;
            let date = match file.date {
                toml::Value::String(text) => text,
                other => other.to_string(),
            };
            if let Some(model) = file.unknown {
                if model.get_ref().input == 0 || model.get_ref().output == 0 {
                    return Err(document.error(model.span().start, "an unknown model cannot be free"));
                }
                unknown = Some((model.into_inner(), date.clone()));
            }
            for (name, model) in file.models {
                models.insert(name.trim().to_lowercase(), (model, date.clone()));
            }
        }
        Ok(Self { models, unknown: unknown.ok_or_else(|| built_in.error(0, "`unknown` is missing"))? })
    }

    /// Ignores a vendor prefix and a release suffix, so `openai/gpt-4o-2024-08-06` finds `gpt-4o`. Any other
    /// suffix names a different model, which may cost far more.
    pub fn find(&self, name: &str) -> PriceEntry<'_> {
        let name = name.trim().to_lowercase();
        let without_vendor = name.rsplit('/').next().unwrap_or_default();
        let mut candidates = vec![name.as_str(), without_vendor];
        // The longest suffix, a date such as `-2024-08-06`, has three hyphens.
        for (hyphen, _) in without_vendor.rmatch_indices('-').take(3) {
            if is_release_suffix(&without_vendor[hyphen + 1..]) {
                candidates.push(&without_vendor[..hyphen]);
            }
        }
        let found = candidates.into_iter().find_map(|name| self.models.get(name));
        let (model, date) = found.unwrap_or(&self.unknown);
        PriceEntry { model: *model, date, is_known: found.is_some() }
    }
}

/// `latest`, `preview`, or a date such as `0613`, `20250929` or `2024-08-06`. A shorter number is a version.
fn is_release_suffix(suffix: &str) -> bool {
    let is_numeric = suffix.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
    let leading_digits = suffix.bytes().take_while(u8::is_ascii_digit).count();
    matches!(suffix, "latest" | "preview") || (is_numeric && leading_digits >= 4)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_has_its_models_price_and_any_other_name_is_unknown() {
        let prices = Prices::load(None).unwrap();
        for (name, same) in [
            ("OpenAI/gpt-4o-2024-08-06", "gpt-4o"),
            ("gpt-4-0613", "gpt-4"),
            ("claude-sonnet-4-5-20250929", "claude-sonnet-4-5"),
        ] {
            assert!(
                prices.find(name).is_known && prices.find(name).model == prices.find(same).model,
                "{name}"
            );
        }
        assert!(["gpt-4o-ultra", "claude-opus-4-99", ""].iter().all(|name| !prices.find(name).is_known));
    }

    #[test]
    fn a_cost_is_rounded_up() {
        assert_eq!(Price { input: 150_000, output: 0 }.cost(1, 0), 1);
        assert_eq!(Price { input: 30_000_000, output: 60_000_000 }.cost(1000, 500), 60_000);
    }
}
