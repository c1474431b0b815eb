//! Fetches the wheels that requirements come to, and turns a record back into requirements.

use super::interpreter::Interpreter;
use super::pip_file::Requirements;
use crate::cli::packages::PIP_FAILURES;
use crate::cli::progress::Progress;
use crate::environment::PythonRecord;
use crate::job::quoted;
use crate::runtime::packages::normalized;
use anyhow::{Result, bail};
use sha2::{Digest, Sha256};
use std::fs::{self, File};
use std::path::Path;

/// These come before the failures that `cordon packages` knows.
const KNOWN_FAILURES: [(&str, &str); 4] = [
    ("DO NOT MATCH THE HASHES", "a wheel is not the one whose hash was given; check the index, and the hash"),
    (
        "--require-hashes mode",
        "where one requirement has a hash, each needs `==` and a hash, dependencies too",
    ),
    (
        "ResolutionImpossible",
        "these versions do not go together, or one has no wheel; loosen the requirements",
    ),
    ("Invalid requirement", "pip cannot read a requirement"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Dependencies {
    /// pip adds what the requirements need.
    Resolve,
    /// The requirements list every package.
    AllListed,
}

pub struct Wheel {
    pub name: String,
    pub version: String,
    pub sha256: String,
}

/// Downloads into `folder`. No wheel is unpacked.
pub fn fetch(
    interpreter: &Interpreter,
    requirements: &Requirements,
    dependencies: Dependencies,
    folder: &Path,
    progress: &Progress,
) -> Result<Vec<Wheel>> {
    if !requirements.names_packages {
        if dependencies == Dependencies::Resolve && !requirements.files.is_empty() {
            progress.warn(format_args!("the requirements name no package"));
        }
        return Ok(Vec::new());
    }
    progress.step(format!("Fetching wheels for Python {}", interpreter.version));
    fs::create_dir(folder)?;
    let mut pip = interpreter.pip("download", None);
    pip.arg("--dest").arg(folder);
    if dependencies == Dependencies::AllListed {
        pip.arg("--no-deps");
    }
    for file in &requirements.files {
        pip.arg("--requirement").arg(file);
    }
    progress.run(pip, &[KNOWN_FAILURES.as_slice(), PIP_FAILURES.as_slice()].concat())?;
    fs::read_dir(folder)?.map(|entry| read_wheel(&entry?.path())).collect()
}

fn read_wheel(path: &Path) -> Result<Wheel> {
    let file_name = path.file_name().unwrap_or_default().to_string_lossy();
    let parts: Vec<_> = file_name.split('-').collect();
    let (true, [name, version, ..]) = (file_name.ends_with(".whl"), parts.as_slice()) else {
        bail!(
            "pip fetched {}, which is no wheel; build one somewhere safe (`pip wheel`)",
            quoted(&file_name)
        );
    };
    let mut hasher = Sha256::new();
    std::io::copy(&mut File::open(path)?, &mut hasher)?;
    let sha256 = hex::encode(hasher.finalize());
    // A file's name has `_` where the version has `-`.
    Ok(Wheel { name: normalized(name), version: version.replace('_', "-"), sha256 })
}

/// The text of a requirements file for the record's packages. It has their hashes if the same wheels fit.
pub fn pinned_requirements(record: &PythonRecord, interpreter: &Interpreter, progress: &Progress) -> String {
    let same_release = record.version.split('.').take(2).eq(interpreter.version.split('.').take(2));
    let same_wheels_fit = same_release && record.architecture == std::env::consts::ARCH;
    if !same_wheels_fit {
        progress.warn(format_args!(
            "the record is for Python {} on {}, whose wheels may differ: its versions are kept, but its hashes \
             are not checked",
            record.version.escape_debug(),
            record.architecture.escape_debug()
        ));
    }
    let mut lines = record.index_options.clone();
    for (name, version) in &record.packages {
        lines.push(match record.sha256.get(name) {
            Some(hash) if same_wheels_fit => format!("{name}=={version} --hash=sha256:{hash}"),
            _ => format!("{name}=={version}"),
        });
    }
    lines.join("\n")
}
