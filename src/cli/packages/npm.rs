//! npm packages, unpacked with none of their scripts. A set is an npm project, so its lock file keeps versions.

use super::search::{Ceilings, Installer};
use super::sets::{PendingSet, Section};
use crate::cli::progress::Progress;
use crate::job::quoted;
use anyhow::{Context, Result, ensure};
use regex::Regex;
use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const TARBALLS: &str = "tarballs";
const LOCK_FILE: &str = "package-lock.json";
/// The files and folders of a set that belong to npm.
pub const CONTENTS: [&str; 4] = ["node_modules", "package.json", LOCK_FILE, TARBALLS];

pub const KNOWN_FAILURES: [(&str, &str); 2] = [
    ("cordon starts no program", "a package depends on source code, whose build would run unconfined"),
    ("E404", "the registry has no such package"),
];

#[derive(Deserialize)]
struct LockFile {
    /// Keyed by folder. The root project has the empty key.
    #[serde(default)]
    packages: BTreeMap<String, Locked>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Locked {
    version: String,
    has_install_script: bool,
    dependencies: BTreeMap<String, String>,
}

/// One change to the npm packages. It either adds or removes.
pub struct Npm<'a> {
    pub node: &'a Path,
    pub added: &'a [String],
    pub removed: &'a [String],
    pub progress: &'a Progress,
}

impl Installer for Npm<'_> {
    fn install(&self, set: &PendingSet, section: &mut Section, ceilings: &Ceilings) -> Result<()> {
        set.copy(&CONTENTS)?;
        let set = set.folder();
        if !set.join("package.json").exists() {
            fs::write(set.join("package.json"), r#"{"name": "cordon-packages", "private": true}"#)?;
        }
        if self.added.is_empty() {
            return run(self.node, "uninstall", self.removed, set, section, self.progress);
        }
        let mut arguments = Vec::new();
        for text in self.added.iter().map(|text| text.trim()) {
            match ceilings.get(text) {
                Some(version) => arguments.push(format!("{text}@<{version}")),
                None => arguments.push(argument(text, set)?),
            }
        }
        run(self.node, "install", &arguments, set, section, self.progress)
    }

    fn named(&self) -> BTreeSet<String> {
        let names = self.added.iter().map(|text| match text.trim().rsplit_once('@') {
            Some((name, _version)) if !name.is_empty() => name,
            _ => text.trim(),
        });
        names.map(String::from).collect()
    }

    /// Only a package that was named with no version, range or tag.
    fn may_be_older(&self, name: &str) -> bool {
        self.added.iter().any(|text| text.trim() == name)
    }
}

/// Runs npm in `set`, and records the outcome in `section`.
fn run(
    node: &Path,
    action: &str,
    arguments: &[String],
    set: &Path,
    section: &mut Section,
    progress: &Progress,
) -> Result<()> {
    progress.step("Running npm");
    let no_subprocesses = tempfile::NamedTempFile::with_suffix(".cjs")?;
    fs::write(&no_subprocesses, include_str!("npm_alone.js"))?;
    let mut npm = Command::new(node);
    npm.current_dir(set).arg("--require").arg(no_subprocesses.path()).arg(npm_script(node)?).arg(action);
    npm.args([
        "--ignore-scripts",
        "--save",
        "--save-prod",
        "--save-exact",
        "--package-lock",
        "--lockfile-version=3",
    ]);
    npm.args([
        "--no-global",
        "--no-audit",
        "--no-fund",
        "--no-update-notifier",
        "--loglevel=http",
        "--prefix",
    ]);
    npm.arg(set).arg("--").args(arguments);
    progress.run(npm, &KNOWN_FAILURES)?;

    let lock = fs::read(set.join(LOCK_FILE)).context("npm wrote no lock file")?;
    let mut locked =
        serde_json::from_slice::<LockFile>(&lock).context("cannot read npm's lock file")?.packages;
    section.requested = locked.remove("").unwrap_or_default().dependencies;
    let before = std::mem::take(&mut section.installed);
    // The lock file also has packages for other systems.
    for (folder, package) in locked.into_iter().filter(|(folder, _)| set.join(folder).exists()) {
        let Some(name) = folder.strip_prefix("node_modules/").filter(|name| !name.contains("/node_modules/"))
        else {
            continue;
        };
        if package.has_install_script && before.get(name) != Some(&package.version) {
            progress
                .warn(format_args!("the install script of {} was not run; it may not work", quoted(name)));
        }
        section.installed.insert(name.to_owned(), package.version);
    }
    Ok(())
}

/// Turns a package as the operator wrote it into npm's argument. A tarball is copied into the set, since npm
/// reads it again on later changes.
fn argument(text: &str, set: &Path) -> Result<String> {
    if [".tgz", ".tar.gz"].iter().any(|ending| text.ends_with(ending)) && !text.contains("://") {
        let content = fs::read(text).with_context(|| format!("cannot read {}", quoted(text)))?;
        let name = format!("{TARBALLS}/{}.tgz", hex::encode(Sha256::digest(&content)));
        fs::create_dir_all(set.join(TARBALLS))?;
        fs::write(set.join(&name), content)?;
        return Ok(format!("file:{name}"));
    }
    let named = Regex::new(r"(?-u)^(@\w[\w.-]*/)?\w[\w.-]*(@[\w^~<>=*][\w.^~<>=*|+ -]*)?$")?;
    ensure!(
        named.is_match(text),
        "{} is neither a name, such as lodash or lodash@4, nor a .tgz file. Folders, git repositories and URLs are \
         refused, since preparing them runs their code",
        quoted(text)
    );
    Ok(text.to_owned())
}

/// Finds `npm-cli.js`: beside the jobs' Node, or else on the PATH. A version manager's shim is skipped.
pub fn npm_script(node: &Path) -> Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = node.parent().map(Path::to_owned).into_iter().chain(std::env::split_paths(&path));
    let mut scripts =
        folders.filter(|folder| folder.is_absolute()).flat_map(|folder| folder.join("npm").canonicalize());
    scripts
        .find(|script| script.ends_with("npm-cli.js"))
        .context("npm was not found; install it (`apt-get install npm`)")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_from_a_registry_pass() {
        let passes = |text| argument(text, Path::new("/nonexistent")).is_ok();
        for text in ["lodash", "lodash@^4.1", "@scope/a.b@>=1 <2", "a@next"] {
            assert!(passes(text), "{text}");
        }
        for text in
            ["", "-g", ".", "a@..", "a@~/b", "user/repo", "a@user/repo", "github:a", "a@file:b", "x://a.tgz"]
        {
            assert!(!passes(text), "{text}");
        }
    }
}
