//! The folder of package sets. A set never changes once `current` points to it.

use crate::cli::locked_folder::{FolderLock, replace_link};
use crate::cli::mounted::mounted_names;
use crate::cli::progress::Progress;
use crate::document::{Document, FORMAT_VERSION};
use crate::job::quoted;
use crate::runtime::packages::Versions;
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use tempfile::TempDir;
use walkdir::WalkDir;

const MANIFEST: &str = "manifest.toml";
const PREFIX: &str = "set-";
const ID_LENGTH: usize = 16;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Manifest {
    #[serde(skip_serializing)]
    version: Option<toml::Spanned<u32>>,
    pub python: Section,
    pub npm: Section,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Section {
    /// The packages that the operator added, by name, each with the specifier to give the installer next
    /// time.
    pub requested: BTreeMap<String, String>,
    pub installed: Versions,
    /// The requested packages that are not in the set, since the system's own satisfy the request.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub from_system: Versions,
    /// For each dependency whose newer releases failed a trial, the version that it stays below.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub ceilings: Versions,
}

impl Section {
    /// Removes `name` from the packages that the operator added.
    pub fn remove_request(&mut self, name: &str) -> Result<()> {
        if self.requested.remove(name).is_some() {
            Ok(())
        } else if self.installed.contains_key(name) {
            bail!("{} is there because another package needs it; remove that one", quoted(name))
        } else {
            bail!(
                "{} was not added; see `cordon packages list`, and pass --npm for an npm package",
                quoted(name)
            )
        }
    }
}

impl Manifest {
    pub fn read(set: Option<&Path>) -> Result<Self> {
        let Some(set) = set else { return Ok(Self::default()) };
        let document = Document::read(&set.join(MANIFEST))?;
        let manifest: Self = document.parse()?;
        document.check_version(manifest.version.as_ref())?;
        Ok(manifest)
    }
}

/// The folder of package sets, locked so that only one process changes it at a time.
pub struct SetStore {
    folder: PathBuf,
    lock: FolderLock,
}

/// A set being built. It is deleted unless it is switched to.
pub struct PendingSet {
    pub old: Option<PathBuf>,
    new: TempDir,
}

impl SetStore {
    pub fn lock(folder: &Path, progress: &Progress) -> Result<Self> {
        let lock = FolderLock::take(folder, || progress.step("Waiting for another `cordon packages`"))?;
        Ok(Self { folder: folder.canonicalize()?, lock })
    }

    /// The set in force.
    pub fn current(&self) -> Option<PathBuf> {
        self.folder.join("current").canonicalize().ok()
    }

    pub fn begin(&self) -> Result<PendingSet> {
        let new = tempfile::Builder::new().prefix(PREFIX).rand_bytes(ID_LENGTH).tempdir_in(&self.folder)?;
        Ok(PendingSet { old: self.current(), new })
    }

    /// Points `current` at the new set, and deletes old sets. It keeps the previous one, which a daemon may
    /// still be using, and any that a cell has mounted.
    pub fn switch(&self, change: PendingSet, manifest: &Manifest) -> Result<()> {
        let text = format!("version = {FORMAT_VERSION}\n\n{}", toml::to_string(manifest)?);
        fs::write(change.folder().join(MANIFEST), text)?;
        seal(change.folder())?;
        self.lock.sync()?;
        let name = change.folder().strip_prefix(&self.folder)?;
        replace_link(&self.folder.join("current"), name, &self.folder.join("next"))?;
        let kept = [Some(change.new.keep()), change.old];
        let mounted = mounted_names(PREFIX);
        for entry in fs::read_dir(&self.folder)?.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let is_set = name.strip_prefix(PREFIX).is_some_and(|id| id.len() == ID_LENGTH);
            if is_set
                && !kept.contains(&Some(entry.path()))
                && !mounted.contains(&name)
                && let Err(error) = fs::remove_dir_all(entry.path())
            {
                tracing::warn!("cannot delete the old set {name}: {error}");
            }
        }
        Ok(())
    }
}

impl PendingSet {
    pub fn folder(&self) -> &Path {
        self.new.path()
    }

    /// Makes the set readable by jobs, so that it can be tried.
    pub fn seal(&self) -> Result<()> {
        seal(self.folder())
    }

    /// Hard-links these files and folders of the old set into the new one.
    pub fn hard_link(&self, parts: &[&str]) -> Result<()> {
        self.carry_over(parts, |from, to| fs::hard_link(from, to))
    }

    /// Copies these files and folders of the old set into the new one, where they may be changed.
    pub fn copy(&self, parts: &[&str]) -> Result<()> {
        self.carry_over(parts, |from, to| {
            fs::copy(from, to)?;
            fs::set_permissions(to, Permissions::from_mode(from.metadata()?.permissions().mode() | 0o200))
        })
    }

    fn carry_over(&self, parts: &[&str], file: impl Fn(&Path, &Path) -> io::Result<()>) -> Result<()> {
        let Some(old) = &self.old else { return Ok(()) };
        for entry in
            parts.iter().map(|part| old.join(part)).filter(|part| part.exists()).flat_map(WalkDir::new)
        {
            let entry = entry?;
            let from = entry.path();
            let to = self.folder().join(entry.path().strip_prefix(old)?);
            let outcome = match entry.file_type() {
                kind if kind.is_dir() => fs::create_dir(to),
                kind if kind.is_symlink() => symlink(from.read_link()?, to),
                _ => file(from, &to),
            };
            outcome.with_context(|| format!("cannot copy {}", from.display()))?;
        }
        Ok(())
    }
}

/// Makes the set world-readable and its files read-only. Fails if a symbolic link leads out of it.
pub fn seal(set: &Path) -> Result<()> {
    for entry in WalkDir::new(set) {
        let entry = entry?;
        let path = entry.path();
        if entry.path_is_symlink() {
            ensure!(
                path.canonicalize().is_ok_and(|target| target.starts_with(set)),
                "{} is a link to something outside the set. Nothing was changed.",
                path.strip_prefix(set)?.display()
            );
            continue;
        }
        let mode = match entry.metadata()? {
            found if found.is_dir() => 0o755,
            found if found.permissions().mode() & 0o111 != 0 => 0o555,
            _ => 0o444,
        };
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    Ok(())
}
