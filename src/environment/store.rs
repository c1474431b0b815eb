//! How environments lie in the packages' folder.
//!
//! ```text
//! environments.revision             a link whose target is new after each change
//! environments/names/NAME           a link to the build that has this name
//! environments/builds/ID/           a build, which never changes. It stays while a job or a session uses it
//!     manifest.toml
//!     files/                        for one from requirements: python/ and node_modules/
//!     image/root/                   for an image: its layers, applied in order
//! ```

use super::manifest::Manifest;
use crate::job::quoted;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

/// In the packages' folder.
pub const REVISION_LINK: &str = "environments.revision";
/// With those that have lost their names. Each is a descriptor in one message, of which the kernel allows 253.
pub const MOST_BUILDS: usize = 200;
const MAX_NAME_BYTES: usize = 64;

pub struct Store {
    packages_dir: PathBuf,
}

/// The folder of one build.
#[derive(Clone, Debug)]
pub struct Build {
    pub folder: PathBuf,
}

/// For the name of an environment or a volume.
pub fn check_name(name: &str) -> Result<()> {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "._-".contains(c);
    ensure!(
        name.len() <= MAX_NAME_BYTES
            && name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.chars().all(is_allowed),
        "{} cannot be a name: use up to {MAX_NAME_BYTES} lower-case letters, digits, `.`, `_` and `-`, and begin \
         with a letter or a digit",
        quoted(name)
    );
    Ok(())
}

impl Store {
    pub fn new(packages_dir: &Path) -> Self {
        Self { packages_dir: packages_dir.to_owned() }
    }

    pub fn folder(&self) -> PathBuf {
        self.packages_dir.join("environments")
    }

    pub fn revision_link(&self) -> PathBuf {
        self.packages_dir.join(REVISION_LINK)
    }

    pub fn names_folder(&self) -> PathBuf {
        self.folder().join("names")
    }

    pub fn builds_folder(&self) -> PathBuf {
        self.folder().join("builds")
    }

    /// The build that has each name.
    pub fn names(&self) -> Result<BTreeMap<String, Build>> {
        let mut names = BTreeMap::new();
        for link in list(&self.names_folder())? {
            let target = match link.read_link() {
                // It has just been removed.
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                other => other.with_context(|| format!("cannot read the link {}", link.display()))?,
            };
            names.insert(file_name(&link), Build { folder: self.builds_folder().join(file_name(&target)) });
        }
        Ok(names)
    }

    pub fn named(&self, name: &str) -> Result<Build> {
        let mut names = self.names()?;
        let known = names.keys().cloned().collect::<Vec<_>>().join(", ");
        names.remove(&name.to_ascii_lowercase()).with_context(|| match known.is_empty() {
            true => format!("{} has no environments; `cordon env create` makes one", self.folder().display()),
            false => format!("there is no environment {}; there are {known}", quoted(name)),
        })
    }

    /// With those that have lost their names.
    pub fn builds(&self) -> Result<Vec<Build>> {
        Ok(list(&self.builds_folder())?.into_iter().map(|folder| Build { folder }).collect())
    }
}

impl Build {
    pub fn id(&self) -> String {
        file_name(&self.folder)
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.folder.join("manifest.toml")
    }

    pub fn manifest(&self) -> Result<Manifest> {
        Manifest::read(&self.manifest_path())
    }

    pub fn write_manifest(&self, manifest: &Manifest) -> Result<()> {
        fs::write(self.manifest_path(), manifest.to_toml()?).context("cannot write the environment's record")
    }

    pub fn files(&self) -> PathBuf {
        self.folder.join("files")
    }

    /// Its files belong to the user that unpacked them, so only the store's owner may enter the folder above.
    pub fn image_root(&self) -> PathBuf {
        self.folder.join("image/root")
    }
}

/// A folder that does not exist is empty.
fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let paths = || fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>();
    match paths() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        other => other.with_context(|| format!("cannot read {}", folder.display())),
    }
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}
