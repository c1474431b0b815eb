//! Every language that cordon knows, installed or not.

use super::built_in::BUILT_IN;
use super::definition::{Definition, RuntimeChoice};
use super::installed::Runtime;
use super::{find, packages, precedence};
use crate::document::Document;
use crate::job::{Problem, quoted};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use wire::catalog::Preloads;

/// For a command that names no language, and a file whose ending does not.
pub const DEFAULT_LANGUAGE: &str = "python";

/// The language of a session's commands.
pub const SHELL: &str = "bash";

/// Where runtimes come from.
pub struct Sources<'a> {
    /// A file here replaces the built-in one of its name.
    pub folder: Option<&'a Path>,
    pub choices: &'a BTreeMap<String, RuntimeChoice>,
    /// The package set in force.
    pub packages: Option<PathBuf>,
    /// A name or file ending, when only that language is needed. No program is then run to find another.
    pub only: Option<&'a str>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Runtimes {
    pub found: Vec<Runtime>,
    /// Languages whose program is not on this host.
    pub absent: Vec<(String, Definition)>,
    pub(super) python_packages: packages::Versions,
    /// The name of the image that they are in, if they are not the host's.
    pub(super) image: Option<String>,
    /// File endings for which one of the operator's languages goes before a built-in one, with its name.
    pub(super) own_endings: BTreeMap<String, String>,
}

impl Runtimes {
    pub fn load(sources: &Sources) -> Result<Self> {
        Self::find(sources)?.adopt(sources.choices, sources.packages.as_deref())
    }

    /// Takes in the operator's settings and the package set. Call it once, on what [`Self::find`] gave.
    pub fn adopt(
        mut self,
        choices: &BTreeMap<String, RuntimeChoice>,
        packages: Option<&Path>,
    ) -> Result<Self> {
        self.python_packages = packages.map(packages::python_in_set).unwrap_or_default();
        for runtime in &mut self.found {
            let choice = choices.get(&runtime.name).cloned().unwrap_or_default();
            runtime.adopt(choice, packages).with_context(|| format!("[runtime.{}]", runtime.name))?;
        }
        Ok(self)
    }

    /// Reads the definitions alone, so every language counts as absent. `folder` is as in [`Sources`].
    pub fn without_programs(folder: Option<&Path>) -> Result<Self> {
        let mut documents = BTreeMap::from_iter(Document::built_in("runtimes", BUILT_IN));
        let own_documents = folder.map(Document::read_folder).transpose()?.unwrap_or_default();
        let own_names = own_documents.iter().map(|(name, _)| name.clone()).collect();
        documents.extend(own_documents);
        let parse = |(name, document)| Ok((name, Definition::parse(&document)?));
        let mut definitions: Vec<(String, Definition)> =
            documents.into_iter().map(parse).collect::<Result<_>>()?;
        let own_endings = precedence::prefer_own(&mut definitions, &own_names);
        Ok(Self { absent: definitions, own_endings, ..Self::default() })
    }

    /// Reads the definitions, and finds their programs on the host.
    pub fn find(Sources { folder, choices, only, .. }: &Sources) -> Result<Self> {
        let Self { absent: mut definitions, own_endings, .. } = Self::without_programs(*folder)?;
        let known: Vec<_> = definitions.iter().map(|(name, _)| name.as_str()).collect();
        if let Some(name) = choices.keys().find(|name| !known.contains(&name.as_str())) {
            anyhow::bail!("[runtime.{name}] names no language; there are {}", known.join(", "));
        }
        let asked_for = |name: &str, definition: &Definition| {
            only.is_none_or(|only| {
                definition.answers_to(name, only.trim())
                    || definition.extensions.iter().any(|ending| ending == only)
            })
        };
        let mut needed = vec![DEFAULT_LANGUAGE.to_owned()];
        for (name, definition) in definitions.iter().filter(|(name, definition)| asked_for(name, definition))
        {
            needed.extend([name].into_iter().chain(&definition.engine).cloned());
        }
        // An engine is found before what runs on it.
        definitions.sort_by_key(|(_, definition)| definition.engine.is_some());
        let mut runtimes = Self { own_endings, ..Self::default() };
        for (name, definition) in definitions {
            let choice = choices.get(&name).cloned().unwrap_or_default();
            let context = format!("[runtime.{name}]");
            let engine = definition
                .engine
                .as_ref()
                .and_then(|engine| Some(runtimes.get(engine).ok()?.program.clone()));
            let found = find::installation(&definition, &choice, needed.contains(&name)).context(context)?;
            match found.filter(|_| engine.is_some() == definition.engine.is_some()) {
                Some((program, paths)) => {
                    runtimes.found.push(Runtime { engine, paths, ..Runtime::new(name, definition, program) });
                }
                None => runtimes.absent.push((name, definition)),
            }
        }
        Ok(runtimes)
    }

    /// The names of some of a language's preload groups.
    pub fn preload_names(&self, language: &str, preloads: Preloads) -> Vec<&str> {
        let Some(warm) = self.get(language).ok().and_then(|runtime| runtime.definition.warm.as_ref()) else {
            return Vec::new();
        };
        preloads.pick(&warm.preload).map(|group| group.name.as_str()).collect()
    }

    /// The runtime with this name or alias, in any letter case.
    pub fn get(&self, language: &str) -> Result<&Runtime, Problem> {
        let wanted = language.trim();
        let found = self.found.iter().find(|runtime| runtime.definition.answers_to(&runtime.name, wanted));
        found.ok_or_else(|| {
            let known: Vec<_> = self.found.iter().map(|runtime| runtime.name.as_str()).collect();
            let why = match self.absent.iter().find(|(name, definition)| definition.answers_to(name, wanted))
            {
                Some((name, definition)) => match &self.image {
                    Some(image) => format!("is not in the environment {image}"),
                    None => format!("is not on this host: {}", definition.remedy(name)),
                },
                None => "is unknown".to_owned(),
            };
            Problem::invalid(
                "language",
                format!("{} {why}; the languages are {}", quoted(wanted), known.join(", ")),
            )
        })
    }

    /// Every language, installed or not.
    pub fn all(&self) -> impl Iterator<Item = (&str, &Definition)> {
        let found = self.found.iter().map(|runtime| (&*runtime.name, &runtime.definition));
        found.chain(self.absent.iter().map(|(name, definition)| (&**name, definition)))
    }

    /// The proper name for a name or alias.
    pub fn name_of(&self, language: &str) -> Option<&str> {
        self.all()
            .find(|(name, definition)| definition.answers_to(name, language.trim()))
            .map(|(name, _)| name)
    }

    pub fn language_of(&self, file: &Path) -> Option<&str> {
        let extension = file.extension()?.to_str()?.to_lowercase();
        if let Some(name) = self.own_endings.get(&extension) {
            return Some(name);
        }
        self.all().find(|(_, definition)| definition.extensions.contains(&extension)).map(|(name, _)| name)
    }

    /// The Python packages of the current set, or of the environment. They are read when the runtimes are, since the gateway cannot
    /// open the set.
    pub fn python_packages(&self) -> &packages::Versions {
        &self.python_packages
    }
}
