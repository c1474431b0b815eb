//! The rule files: the built-in ones, then the operator's, checked and compiled together.

use super::fold::Fold;
use super::phrases::{Lists, Phrases};
use crate::document::{Document, Located, any_case, did_you_mean};
use regex::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use toml::Spanned;

const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/guard.rs"));

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Risk {
    Low,
    Medium,
    High,
}

/// What a secret's match must also satisfy.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Check {
    #[default]
    None,
    /// The match is a run of digits, in which only valid card numbers count.
    Card,
    /// The match must look random, and not like words or a placeholder.
    Random,
    /// The regex's group `name` must be a name such as `password`.
    Field,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    version: Option<Spanned<u32>>,
    disable: Vec<Spanned<String>>,
    lookalikes: Vec<String>,
    words: BTreeMap<String, Vec<String>>,
    rule: Vec<RuleEntry>,
    secret: Vec<SecretEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleEntry {
    name: Spanned<String>,
    #[serde(deserialize_with = "any_case")]
    risk: Risk,
    #[serde(default)]
    marker: bool,
    #[serde(default)]
    phrases: Vec<Spanned<String>>,
    #[serde(default)]
    regex: Vec<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SecretEntry {
    name: Spanned<String>,
    regex: Vec<Spanned<String>>,
    #[serde(default, deserialize_with = "any_case")]
    check: Check,
}

pub struct Rule {
    pub name: Arc<str>,
    pub risk: Risk,
    /// Whether `sanitized` drops what it matches.
    pub marker: bool,
    pub regex: Vec<Regex>,
}

pub struct Secret {
    pub name: Arc<str>,
    pub regex: Vec<Regex>,
    pub check: Check,
}

#[derive(Default)]
pub struct Rules {
    pub injection: Vec<Rule>,
    pub phrases: Phrases,
    pub secrets: Vec<Secret>,
}

/// The rules in force. A check takes time in proportion to the text, so run long ones outside the async
/// runtime.
pub struct Guard(OnceLock<Rules>);

impl Guard {
    /// If the operator has rule files, everything is compiled now, so that a bad file is refused at once.
    /// With only the built-in rules, compiling waits for the first use.
    pub fn load(own: &[(String, Document)]) -> Result<Self, Located> {
        if own.is_empty() {
            return Ok(Self(OnceLock::new()));
        }
        Ok(Self(Rules::compile(own)?.into()))
    }

    pub(super) fn rules(&self) -> &Rules {
        self.0.get_or_init(|| Rules::compile(&[]).expect("the built-in rules are tested"))
    }
}

impl Rules {
    pub fn compile(own: &[(String, Document)]) -> Result<Self, Located> {
        let built_in = Document::built_in("guard", BUILT_IN);
        let mut rules = Self::default();
        let mut lists = Lists::new();
        let mut files = Vec::new();
        // Lookalikes and word lists come first, since a rule may use those of any file.
        for (_, document) in built_in.iter().chain(own) {
            let file: File = document.parse()?;
            document.check_version(file.version.as_ref())?;
            for group in file.lookalikes.iter().flat_map(|line| line.split_whitespace()) {
                rules.phrases.vocabulary.add_lookalikes(group);
            }
            for (name, words) in &file.words {
                lists.entry(name.to_lowercase()).or_default().extend_from_slice(words);
            }
            files.push((document, file));
        }
        let disabled = disabled_names(&files)?;
        for (document, file) in &files {
            for entry in &file.rule {
                let name = checked_name(document, &entry.name, entry.phrases.len() + entry.regex.len())?;
                if disabled.contains(&name) {
                    continue;
                }
                for phrase in &entry.phrases {
                    rules
                        .phrases
                        .add(rules.injection.len(), phrase.get_ref(), &lists)
                        .map_err(|why| document.error(phrase.span().start, why))?;
                }
                rules.injection.push(Rule {
                    name,
                    risk: entry.risk,
                    marker: entry.marker,
                    regex: compile_regexes(document, &entry.regex, Fold::Lower)?,
                });
            }
            for entry in &file.secret {
                let name = checked_name(document, &entry.name, entry.regex.len())?;
                if !disabled.contains(&name) {
                    rules.secrets.push(Secret {
                        name,
                        check: entry.check,
                        regex: compile_regexes(document, &entry.regex, Fold::KeepCase)?,
                    });
                }
            }
        }
        Ok(rules)
    }
}

fn checked_name(document: &Document, name: &Spanned<String>, patterns: usize) -> Result<Arc<str>, Located> {
    let text = name.get_ref().trim();
    let at = name.span().start;
    if !(1..=64).contains(&text.len())
        || !text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
    {
        return Err(document.error(at, "a name is 1 to 64 letters, digits, `_` and `-`"));
    }
    if patterns == 0 {
        return Err(document.error(at, "this matches nothing; give it a pattern"));
    }
    Ok(text.to_lowercase().into())
}

/// The names in every file's `disable` list. Each must be that of a rule or a secret.
fn disabled_names(files: &[(&Document, File)]) -> Result<Vec<Arc<str>>, Located> {
    let names = files.iter().flat_map(|(_, file)| {
        file.rule.iter().map(|rule| &rule.name).chain(file.secret.iter().map(|secret| &secret.name))
    });
    let known: Vec<_> = names.map(|name| name.get_ref().trim().to_lowercase()).collect();
    let mut disabled = Vec::new();
    for (document, file) in files {
        for entry in &file.disable {
            let name = entry.get_ref().trim().to_lowercase();
            if !known.contains(&name) {
                let hint = did_you_mean(&name, known.iter().map(String::as_str));
                return Err(document.error(entry.span().start, format!("no rule is named {name:?}{hint}")));
            }
            disabled.push(name.into());
        }
    }
    Ok(disabled)
}

fn compile_regexes(
    document: &Document,
    sources: &[Spanned<String>],
    fold: Fold,
) -> Result<Vec<Regex>, Located> {
    let compile = |source: &Spanned<String>| {
        let error = |why: &str| document.error(source.span().start, why);
        let pattern = fold_pattern(source.get_ref(), fold);
        let has_capitals = source.get_ref().contains(|letter: char| letter.is_ascii_uppercase());
        let regex = RegexBuilder::new(&pattern).case_insensitive(has_capitals && fold == Fold::Lower).build();
        let regex = regex.map_err(|why| {
            error(&format!(
                "this regex cannot be used: {}",
                why.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ")
            ))
        })?;
        if regex.is_match("") { Err(error("this regex matches empty text")) } else { Ok(regex) }
    };
    sources.iter().map(compile).collect()
}

/// Normalises a regex's non-ASCII characters as the text's will be. `\b` is made ASCII-only, since the
/// Unicode one is slow and finds no boundary between a Chinese character and an API key.
fn fold_pattern(source: &str, fold: Fold) -> String {
    let mut pattern = String::new();
    let mut letters = source.chars();
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => match letters.next() {
                Some('b') => pattern.push_str(r"(?-u:\b)"),
                next => pattern.extend(['\\'].into_iter().chain(next)),
            },
            _ if letter.is_ascii() => pattern.push(letter),
            _ => pattern.push_str(&regex::escape(&fold.text(&letter.to_string()))),
        }
    }
    pattern
}
