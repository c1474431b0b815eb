//! The lists of packages in `recipes/`, which are built into the binary.

use crate::document::Document;
use crate::job::quoted;
use anyhow::{Result, bail};
use serde::Deserialize;

const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/recipes.rs"));

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Recipe {
    /// Modules for templates to import.
    pub preload: Vec<String>,
    /// For the newest Python first.
    #[serde(rename = "list")]
    lists: Vec<List>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct List {
    /// The major and minor version.
    oldest_python: (u32, u32),
    /// In pip's format.
    requirements: Vec<String>,
}

impl Recipe {
    pub fn named(name: &str) -> Result<Self> {
        let recipes = Document::built_in("recipes", BUILT_IN);
        if let Some((_, document)) = recipes.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            return Ok(document.parse()?);
        }
        let known: Vec<_> = recipes.into_iter().map(|(known, _)| known).collect();
        bail!("there is no recipe {}; the recipes are: {}", quoted(name), known.join(", "))
    }

    /// The text of a requirements file for this release of Python.
    pub fn requirements(&self, release: (u32, u32)) -> Result<String> {
        match self.lists.iter().find(|list| list.oldest_python <= release) {
            Some(list) => Ok(list.requirements.join("\n")),
            None => bail!("the recipe needs a later Python; name one with --python"),
        }
    }
}
