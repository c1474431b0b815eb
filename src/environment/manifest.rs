//! The record of one build of an environment: what it holds, and how jobs use it.

use crate::document::{Document, FORMAT_VERSION};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Manifest {
    #[serde(skip_serializing)]
    version: Option<toml::Spanned<u32>>,
    pub name: String,
    /// In the form of RFC 3339.
    pub created: String,
    /// Python modules that templates import for the jobs that name them, beside the built-in groups.
    pub preload: Vec<String>,
    /// Its interpreters never start before their job, and so never run outside a job's confinement.
    pub cold: bool,
    /// Variables for every job.
    pub env: BTreeMap<String, String>,
    /// More variables for every process of a session.
    pub session_env: BTreeMap<String, String>,
    pub python: Option<PythonRecord>,
    pub npm: Option<NpmRecord>,
    /// An image has neither of the two above.
    pub image: Option<ImageRecord>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PythonRecord {
    /// The host's interpreter that the virtual environment is made on.
    pub base: PathBuf,
    pub version: String,
    /// The host's, such as `x86_64`.
    #[serde(default)]
    pub architecture: String,
    /// Lines of a requirements file that say where the wheels came from, without credentials.
    #[serde(default)]
    pub index_options: Vec<String>,
    /// Versions, by name.
    pub packages: BTreeMap<String, String>,
    /// Of each package's wheel, by name.
    #[serde(default)]
    pub sha256: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NpmRecord {
    /// Where the project's `.npmrc` and `.tgz` files are.
    pub folder: PathBuf,
    /// The text of `package.json`, with only its dependencies.
    pub package_json: String,
    /// The text of `package-lock.json`, which has every version and hash. Neither text has credentials.
    pub lock: String,
    /// The versions of the top-level packages, by name.
    pub packages: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ImageRecord {
    /// As the operator named it.
    pub source: String,
    /// Of the image's manifest.
    pub digest: String,
    /// Each language's program, by its path in the image.
    pub languages: BTreeMap<String, PathBuf>,
}

impl Manifest {
    pub fn read(path: &Path) -> Result<Self> {
        let document = Document::read(path)?;
        let manifest: Self = document.parse()?;
        document.check_version(manifest.version.as_ref())?;
        Ok(manifest)
    }

    pub fn to_toml(&self) -> Result<String> {
        Ok(format!("version = {FORMAT_VERSION}\n{}", toml::to_string(self)?))
    }
}
