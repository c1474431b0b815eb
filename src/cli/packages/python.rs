//! Python packages, installed only from wheels. A set keeps its wheels, so that the next set can reuse them.

use super::sets::{Edit, PendingSet, Section};
use crate::cli::progress::Progress;
use crate::job::quoted;
use crate::runtime::packages::{PYTHON_FOLDER, normalized, python_in_set, python_own};
use anyhow::{Context, Result, bail, ensure};
use regex::Regex;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

const WHEELS: &str = "wheels";
/// The folders of a set that belong to Python.
pub const CONTENTS: [&str; 2] = [PYTHON_FOLDER, WHEELS];

pub const KNOWN_FAILURES: [(&str, &str); 4] = [
    ("No module named pip", "the jobs' Python has no pip; install it (`apt-get install python3-pip`)"),
    ("cordon starts no program", "a package depends on source code, whose build would run unconfined"),
    ("ResolutionImpossible", "these versions do not go together; name the packages that may change too"),
    (
        "No matching distribution",
        "pip found no wheel of that name and version for this Python. A source-only package is not built, since \
         that would run its code: build a wheel somewhere safe (`pip wheel`), and add that file",
    ),
];

/// A package as the operator names it.
#[derive(Debug, PartialEq)]
struct Spec {
    name: String,
    /// The name with its extras, or the name of a wheel's file.
    requested: String,
    argument: OsString,
}

impl Spec {
    fn parse(text: &str) -> Result<Self> {
        let text = text.trim();
        if text.ends_with(".whl") && !text.contains("://") {
            let path = std::path::absolute(text)?;
            ensure!(path.is_file(), "{} is no file", quoted(text));
            let requested = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            let name = normalized(requested.split('-').next().unwrap_or_default());
            return Ok(Self { name, requested, argument: path.into() });
        }
        let named = Regex::new(r"(?-u)^([[:alnum:]][\w.-]*) *(\[[\w., -]*\])? *([<>=!~][<>=!~\w.*+, -]*)?$")?;
        let archive = Regex::new(r"(?i-u)\.(zip|tar|t[gbxl]z|tar\.\w+)($|[\[ <>=!~])")?;
        let parts = if archive.is_match(text) { None } else { named.captures(text) };
        let Some(parts) = parts else {
            bail!(
                "{} is neither a name, such as pandas or 'pandas>=2', nor a .whl file. Source archives, folders and \
                 URLs are refused, since building them runs their code. For an npm package, pass --npm",
                quoted(text)
            );
        };
        let name = normalized(&parts[1]);
        let requested = format!("{name}{}", parts.get(2).map_or("", |extras| extras.as_str()));
        Ok(Self { name, requested, argument: text.into() })
    }
}

pub fn edit(
    python: &Path,
    edit: &Edit,
    section: &mut Section,
    change: &PendingSet,
    progress: &Progress,
) -> Result<()> {
    let mut arguments = BTreeMap::new();
    match edit {
        Edit::Remove(names) => {
            names.iter().try_for_each(|name| section.remove_request(&normalized(name.trim())))?
        }
        Edit::Add(specs) => {
            for text in *specs {
                let Spec { name, requested, argument } = Spec::parse(text)?;
                ensure!(
                    arguments.insert(name.clone(), argument).is_none(),
                    "{} is named twice",
                    quoted(&name)
                );
                section.requested.insert(name, requested);
            }
        }
    }
    // What was added earlier keeps its version.
    let old_wheels = change.old.as_ref().map(|old| old.join(WHEELS)).filter(|folder| folder.exists());
    for (name, requested) in &section.requested {
        arguments.entry(name.clone()).or_insert_with(|| match (&old_wheels, section.installed.get(name)) {
            (Some(folder), _) if requested.ends_with(".whl") => folder.join(requested).into(),
            (_, Some(version)) => format!("{requested}=={version}").into(),
            _ => requested.into(),
        });
    }
    let wheels = change.folder().join(WHEELS);
    let target = change.folder().join(PYTHON_FOLDER);
    if !arguments.is_empty() {
        progress.step("Fetching wheels");
        let constraints = tempfile::NamedTempFile::new()?;
        if !arguments.contains_key("numpy") {
            fs::write(&constraints, numpy_constraint(python))?;
        }
        let mut fetch = pip(python, "download");
        fetch.arg("--dest").arg(&wheels).arg("--constraint").arg(constraints.path());
        if let Some(folder) = &old_wheels {
            fetch.arg("--find-links").arg(folder);
        }
        if matches!(edit, Edit::Remove(_)) {
            fetch.arg("--no-index");
        }
        fetch.arg("--").args(arguments.values());
        progress.run(fetch, &KNOWN_FAILURES)?;

        progress.step("Unpacking wheels");
        let mut unpack = pip(python, "install");
        unpack.args(["--no-index", "--no-deps", "--no-user", "--target"]).arg(&target).arg("--");
        for wheel in fs::read_dir(&wheels).context("pip fetched nothing")? {
            unpack.arg(wheel?.path());
        }
        progress.run(unpack, &KNOWN_FAILURES)?;
    }
    section.installed = python_in_set(change.folder());
    Ok(())
}

/// A pip constraint that keeps NumPy at the interpreter's own major version. The set's NumPy shadows the
/// interpreter's, and libraries built for NumPy 1 do not load under NumPy 2.
fn numpy_constraint(python: &Path) -> String {
    let own = python_own(python);
    let major = own.get("numpy").and_then(|version| version.split('.').next());
    major.map(|major| format!("numpy=={major}.*")).unwrap_or_default()
}

fn pip(python: &Path, action: &str) -> Command {
    let mut command = Command::new(python);
    command.args(["-I", "-u", "-c", include_str!("pip_alone.py"), action]);
    command.args([
        "--only-binary",
        ":all:",
        "--no-input",
        "--disable-pip-version-check",
        "--progress-bar",
        "off",
    ]);
    command
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_extras_but_not_its_versions() {
        let Spec { name, requested, .. } = Spec::parse("Ruamel.YAML[jinja2] >=0.17, <1").unwrap();
        assert_eq!((&*name, &*requested), ("ruamel-yaml", "ruamel-yaml[jinja2]"));
    }

    #[test]
    fn what_could_be_built_or_be_an_option_is_refused() {
        for text in [
            "",
            "-e.",
            ".",
            "a/b",
            "a-1.tar.gz",
            "a.ZIP[b]",
            "a @ file:///a",
            "git+ssh://a",
            "x://a.whl",
            "a\nb",
        ] {
            assert!(Spec::parse(text).is_err(), "{text}");
        }
    }
}
