//! A language whose program is on this host.

use super::built_in::SESSION_COMMANDS_FOLDER;
use super::definition::{Definition, RuntimeChoice};
use crate::job::{ChosenEnvironment, Job, Limits, quoted};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// The same for every set, so that a job packed just before a switch finds the set that its cell has.
const PACKAGES_LINK: &str = "/run/cordon/packages";

/// A language whose program was found.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Runtime {
    pub name: String,
    pub definition: Definition,
    pub program: PathBuf,
    pub(super) engine: Option<PathBuf>,
    /// Host paths that cells must see for it.
    pub paths: Vec<PathBuf>,
    /// Links that cells must have for it, with their targets.
    pub links: Vec<(PathBuf, PathBuf)>,
    /// `None` on the host.
    pub chosen_environment: Option<ChosenEnvironment>,
    /// The environment's variables, which have no placeholders and replace the definition's.
    pub(super) given_variables: BTreeMap<String, String>,
}

impl Runtime {
    pub(super) fn new(name: String, definition: Definition, program: PathBuf) -> Self {
        Self {
            name,
            definition,
            program,
            engine: None,
            paths: Vec::new(),
            links: Vec::new(),
            chosen_environment: None,
            given_variables: BTreeMap::new(),
        }
    }

    /// A job in this runtime, with no input and under the default policy.
    pub fn job(&self, code: &str, limits: Limits) -> Job {
        Job { environment: self.chosen_environment.clone(), ..Job::new(&self.name, code, limits) }
    }

    /// Takes in the operator's settings and the package set.
    pub(super) fn adopt(&mut self, choice: RuntimeChoice, packages: Option<&Path>) -> Result<()> {
        for name in self.definition.session.iter().flat_map(|driver| &driver.names) {
            self.links.push((Path::new(SESSION_COMMANDS_FOLDER).join(name.as_str()), self.program.clone()));
        }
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

pub fn is_module_name(name: &str) -> bool {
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
