//! Languages: what a data file says of each, and where its interpreter is on this host.

mod command;
mod find;
mod options;
mod outline;
pub mod packages;
mod shim;
mod warm;

pub use command::Entry;
pub use outline::outline;
pub use warm::{HELPER_FOLDER, Mode, Preloads, Warm, helper_files};

use crate::document::Document;
use crate::job::{LimitChoices, Problem, WorkPath, quoted};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// For a command that names no language, and a file whose ending does not.
pub const DEFAULT_LANGUAGE: &str = "python";
/// The same for every set, so that a job packed just before a switch finds the set that its cell has.
const PACKAGES_LINK: &str = "/run/cordon/packages";
const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/runtimes.rs"));

/// A file in `runtimes/`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Definition {
    #[serde(default, skip_serializing)]
    version: Option<toml::Spanned<u32>>,
    #[serde(default)]
    pub aliases: Vec<String>,
    #[serde(default)]
    pub extensions: Vec<String>,
    /// The command that installs it, for messages.
    pub install: Option<String>,
    /// Absolute paths, and names to look for on the PATH. The first that exists is used.
    find: Vec<String>,
    /// Follow the program's links, even in `/usr/bin`.
    #[serde(default)]
    resolve: bool,
    /// What a whole installation has, from the folder above `bin`. A program that has these is no shim.
    #[serde(default)]
    requires: Vec<PathBuf>,
    /// The language whose program is `{engine}`.
    engine: Option<String>,
    /// Arguments that make the program print its real path, for seeing through a version manager's shim.
    #[serde(default)]
    locate: Vec<String>,
    /// Joined to what `locate` prints, where that is a folder.
    locate_suffix: Option<PathBuf>,
    /// A file beside `bin` that marks a virtual environment, whose program must keep its path.
    environment_marker: Option<String>,
    /// What jobs need from the folder above `bin`. The rest of it may be somebody's home.
    #[serde(default)]
    prefix_paths: Vec<String>,
    /// Other host paths that jobs need, where they exist. A name may end in `*`.
    #[serde(default)]
    paths: Vec<PathBuf>,
    pub file: WorkPath,
    command: Vec<String>,
    #[serde(default)]
    version_args: Vec<String>,
    /// In place of the program with `version_args`.
    version_command: Option<Vec<String>>,
    /// A program that prints 42.
    pub example: String,
    #[serde(default)]
    pub convert_crlf: bool,
    #[serde(default)]
    env: BTreeMap<String, String>,
    /// Options that make it use the proxy, for a job that has a network.
    #[serde(default)]
    network_env: BTreeMap<String, String>,
    /// The same, as the command's first arguments.
    #[serde(default)]
    pub network_args: Vec<String>,
    #[serde(default)]
    pub rename: Vec<Rename>,
    #[serde(default)]
    pub capture: Vec<Capture>,
    /// `rename` and `capture` search the code's [`outline`].
    #[serde(default)]
    pub outline: bool,
    pub warm: Option<Warm>,
    pub compile: Option<Compile>,
    pub session: Option<SessionDriver>,
    /// Variables that make it see a package set, whose folder is `{packages}`.
    #[serde(default)]
    packages_env: BTreeMap<String, String>,
    /// Links in a cell's root folder that do so, by their paths, to folders of the set.
    #[serde(default)]
    packages_links: BTreeMap<WorkPath, PathBuf>,
    /// Variables that make it keep to the operator's `allowed_imports`, which are `{list}`.
    #[serde(default)]
    imports_env: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Compile {
    command: Vec<String>,
    #[serde(default)]
    env: BTreeMap<String, String>,
    #[serde(default)]
    pub limits: LimitChoices,
    #[serde(default)]
    pub extra: Vec<Extra>,
}

/// More arguments for the compiler, where the code or one of its files matches.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Extra {
    pub code: String,
    pub args: Vec<String>,
}

/// Gives `{name}` a value, where the code matches. Otherwise it is empty.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Capture {
    pub name: String,
    pub code: String,
    /// `$1` is the first group of `code`.
    pub value: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SessionDriver {
    command: Vec<String>,
}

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

/// Another name for the code's file, where the code and the runtime's version match.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rename {
    /// `$1` is the first group of `code`.
    pub file: String,
    pub code: String,
    pub version: Option<String>,
}

/// `[runtime.NAME]` in the configuration.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RuntimeChoice {
    pub program: Option<PathBuf>,
    pub paths: Vec<PathBuf>,
    pub env: BTreeMap<String, String>,
    pub allowed_imports: Option<Vec<String>>,
}

/// A language whose program was found.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Runtime {
    pub name: String,
    pub definition: Definition,
    pub program: PathBuf,
    engine: Option<PathBuf>,
    /// Host paths that cells must see for it.
    pub paths: Vec<PathBuf>,
    /// Links that cells must have for it, with their targets.
    pub links: Vec<(PathBuf, PathBuf)>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Runtimes {
    pub found: Vec<Runtime>,
    /// Languages whose program is not on this host.
    pub absent: Vec<(String, Definition)>,
    python_packages: packages::Versions,
}

impl Definition {
    fn parse(document: &Document) -> Result<Self> {
        let definition: Self = document.parse()?;
        document.check_version(definition.version.as_ref())?;
        let commands = [
            ("command", Some(&definition.command)),
            ("version_command", definition.version_command.as_ref()),
            ("compile.command", definition.compile.as_ref().map(|compile| &compile.command)),
            ("session.command", definition.session.as_ref().map(|session| &session.command)),
        ];
        for (key, command) in commands {
            anyhow::ensure!(
                command.is_none_or(|words| !words.is_empty()),
                "{}: `{key}` is empty",
                document.name
            );
        }
        Ok(definition)
    }

    fn answers_to(&self, name: &str, wanted: &str) -> bool {
        name.eq_ignore_ascii_case(wanted)
            || self.aliases.iter().any(|alias| alias.eq_ignore_ascii_case(wanted))
    }

    pub fn remedy(&self, name: &str) -> String {
        let install = self.install.as_ref().map(|command| format!(" (`{command}`)")).unwrap_or_default();
        format!("install it{install}, or set `program` under [runtime.{name}] in the configuration")
    }
}

impl Runtime {
    /// Takes in the operator's settings and the package set.
    fn adopt(&mut self, choice: RuntimeChoice, packages: Option<&Path>) -> Result<()> {
        let Definition { env, packages_env, packages_links, imports_env, .. } = &mut self.definition;
        env.extend(choice.env);
        if let Some(set) = packages.filter(|_| !packages_env.is_empty() || !packages_links.is_empty()) {
            prepend(env, packages_env, "{packages}", PACKAGES_LINK);
            self.links.push((PACKAGES_LINK.into(), set.to_owned()));
            let links = packages_links
                .iter()
                .map(|(path, part)| (Path::new("/").join(path.as_str()), set.join(part)));
            self.links.extend(links.filter(|(_, target)| target.exists()));
            self.paths.push(set.to_owned());
        }
        if let Some(allowed) = choice.allowed_imports {
            if let Some(odd) = allowed.iter().find(|module| !is_module_name(module)) {
                anyhow::bail!("allowed_imports: {} is not a module's name, such as `os.path`", quoted(odd));
            }
            anyhow::ensure!(!imports_env.is_empty(), "this language cannot have `allowed_imports`");
            prepend(env, imports_env, "{list}", &allowed.join(","));
        }
        Ok(())
    }
}

impl Runtimes {
    pub fn load(Sources { folder, choices, packages, only }: &Sources) -> Result<Self> {
        let mut documents = BTreeMap::from_iter(Document::built_in("runtimes", BUILT_IN));
        documents.extend(folder.map(Document::read_folder).transpose()?.unwrap_or_default());
        if let Some(name) = choices.keys().find(|name| !documents.contains_key(*name)) {
            let known: Vec<_> = documents.keys().map(String::as_str).collect();
            anyhow::bail!("[runtime.{name}] names no language; there are {}", known.join(", "));
        }
        let parse = |(name, document)| Ok((name, Definition::parse(&document)?));
        let mut definitions: Vec<(String, Definition)> =
            documents.into_iter().map(parse).collect::<Result<_>>()?;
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
        let python_packages = packages.as_deref().map(packages::python_in_set).unwrap_or_default();
        let mut runtimes = Self { python_packages, ..Self::default() };
        for (name, definition) in definitions {
            let choice = choices.get(&name).cloned().unwrap_or_default();
            let context = format!("[runtime.{name}]");
            let engine = definition
                .engine
                .as_ref()
                .and_then(|engine| Some(runtimes.get(engine).ok()?.program.clone()));
            let found =
                find::installation(&definition, &choice, needed.contains(&name)).context(context.clone())?;
            match found.filter(|_| engine.is_some() == definition.engine.is_some()) {
                Some((program, paths)) => {
                    let mut runtime = Runtime { name, definition, program, engine, paths, links: Vec::new() };
                    runtime.adopt(choice, packages.as_deref()).context(context)?;
                    runtimes.found.push(runtime);
                }
                None => runtimes.absent.push((name, definition)),
            }
        }
        Ok(runtimes)
    }

    /// The runtime with this name or alias, in any letter case.
    pub fn get(&self, language: &str) -> Result<&Runtime, Problem> {
        let wanted = language.trim();
        let found = self.found.iter().find(|runtime| runtime.definition.answers_to(&runtime.name, wanted));
        found.ok_or_else(|| {
            let known: Vec<_> = self.found.iter().map(|runtime| runtime.name.as_str()).collect();
            let why = match self.absent.iter().find(|(name, definition)| definition.answers_to(name, wanted))
            {
                Some((name, definition)) => format!("is not on this host: {}", definition.remedy(name)),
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
        self.all().find(|(_, definition)| definition.extensions.contains(&extension)).map(|(name, _)| name)
    }
}

fn is_module_name(name: &str) -> bool {
    name.split('.').all(|part| !part.is_empty() && part.chars().all(|c| c.is_alphanumeric() || c == '_'))
}

/// Puts each of `additions`, with its placeholder filled in, at the front of that variable's list.
fn prepend(
    env: &mut BTreeMap<String, String>,
    additions: &BTreeMap<String, String>,
    placeholder: &str,
    value: &str,
) {
    for (name, first) in additions {
        let parts: Vec<_> = [first.replace(placeholder, value)].into_iter().chain(env.remove(name)).collect();
        env.insert(name.clone(), parts.join(":"));
    }
}
