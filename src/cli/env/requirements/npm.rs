//! Installs what a `package.json` names, with none of the packages' scripts.

use super::credentials::without_credentials;
use crate::cli::packages::{NPM_FAILURES, npm_script};
use crate::cli::progress::Progress;
use crate::document::Document;
use crate::environment::{NODE_FOLDER, NpmRecord};
use crate::job::quoted;
use anyhow::{Context, Result, bail, ensure};
use regex::Regex;
use serde::Deserialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Component, Path, PathBuf};
use std::process::Command;

const PACKAGE_FILE: &str = "package.json";
const LOCK_FILE: &str = "package-lock.json";
const SETTINGS_FILE: &str = ".npmrc";
/// npm's list of what it has put in `node_modules`.
const INSTALLED_FILE: &str = ".package-lock.json";
const DEPENDENCY_KEYS: [&str; 4] =
    ["dependencies", "devDependencies", "optionalDependencies", "peerDependencies"];
/// The other keys of a `package.json` that bear on what is installed.
const RESOLUTION_KEYS: [&str; 2] = ["overrides", "peerDependenciesMeta"];
/// These come before the failures that `cordon packages` knows.
const KNOWN_FAILURES: [(&str, &str); 3] = [
    ("EINTEGRITY", "a package is not the one whose hash is in the lock file; check the registry"),
    ("are in sync", "package-lock.json does not match package.json; run `npm install --package-lock-only`"),
    ("ETARGET", "the registry has no such version of a package"),
];

pub struct Project {
    /// Where its `.npmrc` and `.tgz` files are.
    folder: PathBuf,
    /// Only the keys that bear on what is installed.
    package_json: String,
    lock: Option<String>,
    /// Relative to `folder`.
    tarballs: Vec<PathBuf>,
}

#[derive(Deserialize)]
struct Installed {
    /// Keyed by folder.
    packages: BTreeMap<String, InstalledPackage>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct InstalledPackage {
    version: String,
    has_install_script: bool,
}

impl Project {
    /// `path` is a `package.json` or its folder.
    pub fn read(path: &Path) -> Result<Self> {
        let path =
            std::path::absolute(if path.is_dir() { path.join(PACKAGE_FILE) } else { path.to_owned() })?;
        let package_json = Document::read(&path)?;
        let folder = path.parent().context("--npm names no file")?;
        let mut lock = None;
        let lock_files = ["npm-shrinkwrap.json", LOCK_FILE].map(|name| folder.join(name));
        if let Some(path) = lock_files.iter().find(|path| path.exists()) {
            let document = Document::read(path)?;
            parse_object(&document.text).with_context(|| document.name.clone())?;
            lock = Some(document.text);
        }
        Self::new(folder, &package_json.text, lock).context(package_json.name)
    }

    pub fn from_record(record: &NpmRecord) -> Result<Self> {
        Self::new(&record.folder, &record.package_json, Some(record.lock.clone()))
    }

    fn new(folder: &Path, package_json: &str, lock: Option<String>) -> Result<Self> {
        let mut keys = parse_object(package_json)?;
        ensure!(
            !keys.contains_key("workspaces"),
            "workspaces are not supported; name one workspace's own file"
        );
        ensure!(
            !keys.contains_key("lockfileVersion"),
            "this is a lock file; name the package.json beside it"
        );
        keys.retain(|key, _| {
            DEPENDENCY_KEYS.contains(&key.as_str()) || RESOLUTION_KEYS.contains(&key.as_str())
        });
        let mut tarballs = Vec::new();
        for key in DEPENDENCY_KEYS {
            let Some(list) = keys.get(key) else { continue };
            let list: BTreeMap<String, String> = serde_json::from_value(list.clone())
                .with_context(|| format!("`{key}` must give a version, in quotes, for each name"))?;
            for (name, source) in list {
                tarballs.extend(check_source(source.trim()).with_context(|| quoted(&name))?);
            }
        }
        // Without a name, npm would call the project after its temporary folder.
        keys.insert("name".to_owned(), "environment".into());
        let package_json = serde_json::to_string_pretty(&keys)?;
        Ok(Self { folder: folder.to_owned(), package_json, lock, tarballs })
    }

    /// Runs npm in the new folder `scratch`, and moves its `node_modules` into `files`.
    pub fn install(
        &self,
        node: &Path,
        scratch: &Path,
        files: &Path,
        progress: &Progress,
    ) -> Result<NpmRecord> {
        self.copy_to(scratch)?;
        progress.step("Running npm");
        let no_subprocesses = scratch.join("npm_alone.cjs");
        fs::write(&no_subprocesses, include_str!("../../packages/npm_alone.js"))?;
        let mut npm = Command::new(node);
        npm.current_dir(scratch).arg("--require").arg(no_subprocesses).arg(npm_script(node)?);
        npm.arg(if self.lock.is_some() { "ci" } else { "install" });
        npm.args(["--ignore-scripts", "--include=dev", "--package-lock", "--no-global", "--no-audit"]);
        npm.args(["--no-fund", "--no-update-notifier", "--loglevel=http", "--prefix"]).arg(scratch);
        progress.run(npm, &[KNOWN_FAILURES.as_slice(), NPM_FAILURES.as_slice()].concat())?;

        let modules = files.join(NODE_FOLDER);
        fs::create_dir_all(scratch.join(NODE_FOLDER))?;
        fs::rename(scratch.join(NODE_FOLDER), &modules)?;
        let lock = fs::read_to_string(scratch.join(LOCK_FILE)).context("npm wrote no lock file")?;
        Ok(NpmRecord {
            folder: self.folder.clone(),
            package_json: without_credentials(&self.package_json),
            lock: without_credentials(&lock),
            packages: take_installed(&modules, progress)?,
        })
    }

    fn copy_to(&self, scratch: &Path) -> Result<()> {
        // Only its owner may enter it, since the settings may hold a token.
        DirBuilder::new().mode(0o700).create(scratch)?;
        fs::write(scratch.join(PACKAGE_FILE), &self.package_json)?;
        if let Some(lock) = &self.lock {
            fs::write(scratch.join(LOCK_FILE), lock)?;
        }
        let settings = self.folder.join(SETTINGS_FILE);
        if settings.exists() {
            fs::write(scratch.join(SETTINGS_FILE), Document::read(&settings)?.text)?;
        }
        for tarball in &self.tarballs {
            let (from, to) = (self.folder.join(tarball), scratch.join(tarball));
            fs::create_dir_all(to.parent().unwrap_or(scratch))?;
            fs::copy(&from, to).with_context(|| format!("cannot read {}", from.display()))?;
        }
        Ok(())
    }
}

fn parse_object(text: &str) -> Result<Map<String, Value>> {
    serde_json::from_str(text).context("this is no JSON object")
}

/// Refuses a dependency that npm would have to prepare. Gives the path of a tarball that must be copied.
fn check_source(source: &str) -> Result<Option<PathBuf>> {
    let from_registry = Regex::new(r"(?-u)^(npm:(@[\w.-]+/)?[\w.-]+@?)?([\w^~<>=*][\w.^~<>=*|+ -]*)?$")?;
    let is_tarball = [".tgz", ".tar.gz"].iter().any(|ending| source.ends_with(ending));
    if !is_tarball {
        ensure!(
            from_registry.is_match(source),
            "{} is neither a version nor a .tgz file. Folders and repositories are refused, since preparing them \
             runs their code: run `npm pack` somewhere safe, and name that file",
            quoted(&without_credentials(source))
        );
        return Ok(None);
    }
    let path = Path::new(source.strip_prefix("file:").unwrap_or(source));
    if source.contains("://") || path.is_absolute() {
        return Ok(None);
    }
    if path.components().any(|part| part == Component::ParentDir) {
        bail!(
            "{} is outside the folder of package.json; move it there, or give its full path",
            quoted(source)
        );
    }
    Ok(Some(path.to_owned()))
}

/// The versions of the top-level packages. It deletes npm's list of them, whose addresses may hold credentials.
fn take_installed(modules: &Path, progress: &Progress) -> Result<BTreeMap<String, String>> {
    let list = modules.join(INSTALLED_FILE);
    let mut versions = BTreeMap::new();
    if !list.exists() {
        return Ok(versions);
    }
    let installed: Installed =
        serde_json::from_slice(&fs::read(&list)?).context("cannot read npm's list of packages")?;
    fs::remove_file(list)?;
    for (folder, package) in installed.packages {
        let Some(name) = folder.strip_prefix("node_modules/") else { continue };
        if package.has_install_script {
            progress
                .warn(format_args!("the install script of {} was not run; it may not work", quoted(name)));
        }
        if !name.contains("/node_modules/") {
            versions.insert(name.to_owned(), package.version);
        }
    }
    Ok(versions)
}
