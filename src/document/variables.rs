//! Settings from environment variables, laid over those of a file.
//!
//! `CORDON_SERVER__LISTEN` sets `listen` under `[server]`, and `CORDON_TENANT__0__NAME` the first tenant's `name`.

use serde::{Deserialize, Serialize};
use std::ops::Range;
use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue};

const PREFIX: &str = "CORDON_";
const SEPARATOR: &str = "__";
/// The keys of a table of this name are variables' names themselves, so they keep their letter case.
const CASED_TABLE: &str = "env";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Variable {
    pub name: String,
    value: String,
}

/// How to read a variable's value.
#[derive(Clone, Copy, PartialEq)]
pub enum Reading {
    /// As a TOML value if it is one, and else as text.
    Toml,
    Text,
}

impl Variable {
    /// Those of this process that name a setting. They are sorted, so that an array's items come in order.
    pub fn from_environment() -> anyhow::Result<Vec<Self>> {
        let mut found = Vec::new();
        for (name, value) in std::env::vars_os() {
            let name = name.to_string_lossy().into_owned();
            if name.starts_with(PREFIX) && name.contains(SEPARATOR) {
                let Ok(value) = value.into_string() else { anyhow::bail!("{name} is not UTF-8") };
                found.push(Self { name, value });
            }
        }
        found.sort_by_cached_key(|variable| {
            variable.keys().into_iter().map(|key| (key.parse::<usize>().ok(), key)).collect::<Vec<_>>()
        });
        Ok(found)
    }

    fn keys(&self) -> Vec<String> {
        let mut keys: Vec<String> = Vec::new();
        for part in self.name[PREFIX.len()..].split(SEPARATOR) {
            let keeps_case = keys.last().is_some_and(|table| table == CASED_TABLE);
            keys.push(if keeps_case { part.to_owned() } else { part.to_lowercase() });
        }
        keys
    }

    /// Sets this variable's key in `table`. All that it adds has `span`, by which an error is traced back to it.
    pub fn apply<'i>(
        &'i self,
        table: &mut DeTable<'i>,
        span: Range<usize>,
        reading: Reading,
    ) -> Result<(), String> {
        // A variable from a file with CRLF, or a secret from `echo`, ends with a line end that nobody meant.
        let text = self.value.trim_end_matches(['\r', '\n']);
        let value = match DeValue::parse(text) {
            Ok(parsed) if reading == Reading::Toml => with_span(parsed.get_ref(), &span),
            Err(error) if reading == Reading::Toml && text.starts_with('{') => {
                return Err(format!(
                    "this is no TOML table ({}); write {{ key = \"value\" }}",
                    error.message()
                ));
            }
            _ => DeValue::String(text.into()),
        };
        let mut root = DeValue::Table(std::mem::take(table));
        *place_in(&mut root, &self.keys(), &span)? = Spanned::new(span.clone(), value);
        if let DeValue::Table(changed) = root {
            *table = changed;
        }
        Ok(())
    }
}

/// The value that `keys` lead to. Tables and arrays on the way are added where they are missing.
fn place_in<'a, 'i>(
    parent: &'a mut DeValue<'i>,
    keys: &[String],
    span: &Range<usize>,
) -> Result<&'a mut Spanned<DeValue<'i>>, String> {
    let (key, rest) = keys.split_first().expect("a variable's name has at least one key");
    let empty = match rest.first() {
        Some(next) if next.parse::<usize>().is_ok() => DeValue::Array(DeArray::default()),
        _ => DeValue::Table(DeTable::default()),
    };
    let empty = Spanned::new(span.clone(), empty);
    let place = match parent {
        DeValue::Table(table) => table.entry(Spanned::new(span.clone(), key.clone().into())).or_insert(empty),
        DeValue::Array(items) => {
            let next = items.len();
            let Some(index) = key.parse().ok().filter(|index: &usize| *index <= next) else {
                return Err(format!(
                    "`{key}` should be an item's number, counted from 0; the next new one is {next}"
                ));
            };
            if index == next {
                items.push(empty);
            }
            &mut items.as_mut()[index]
        }
        _ => return Err(format!("what comes before `{key}` is a single value, and has no keys")),
    };
    if rest.is_empty() { Ok(place) } else { place_in(place.get_mut(), rest, span) }
}

/// A copy in which everything has `span`.
fn with_span<'i>(value: &DeValue<'i>, span: &Range<usize>) -> DeValue<'i> {
    let spanned = |inner: &Spanned<DeValue<'i>>| Spanned::new(span.clone(), with_span(inner.get_ref(), span));
    match value {
        DeValue::Array(items) => DeValue::Array(items.iter().map(spanned).collect()),
        DeValue::Table(table) => {
            let mut copy = DeTable::default();
            for (key, inner) in table {
                copy.insert(Spanned::new(span.clone(), key.get_ref().clone()), spanned(inner));
            }
            DeValue::Table(copy)
        }
        plain => plain.clone(),
    }
}
