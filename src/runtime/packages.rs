//! The Python packages that jobs see, read from the names of their folders. No interpreter is run.

use super::find::{matching, prefix};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// Versions, by package name.
pub type Versions = BTreeMap<String, String>;

/// The folder of a package set that holds its Python packages.
pub const PYTHON_FOLDER: &str = "python";

pub fn python_in_set(set: &Path) -> Versions {
    installed_in(&set.join(PYTHON_FOLDER))
}

/// The packages that the interpreter `program` has by itself, without a set.
pub fn python_own(program: &Path) -> Versions {
    site_folders(program).iter().flat_map(|folder| installed_in(folder)).collect()
}

fn installed_in(folder: &Path) -> Versions {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| name_and_version(entry.file_name().to_str()?)).collect()
}

/// A package's name in the normal form of PEP 503.
pub fn normalized(name: &str) -> String {
    let words: Vec<_> = name.split(['-', '_', '.']).filter(|word| !word.is_empty()).collect();
    words.join("-").to_lowercase()
}

fn name_and_version(folder: &str) -> Option<(String, String)> {
    let mut parts = folder.strip_suffix(".dist-info").or(folder.strip_suffix(".egg-info"))?.split('-');
    Some((normalized(parts.next()?), parts.next()?.to_owned()))
}

/// The folders in which `program` looks for packages, from the lowest priority to the highest.
fn site_folders(program: &Path) -> Vec<PathBuf> {
    let Ok(real) = program.canonicalize() else { return Vec::new() };
    let (Some(own), Some(base)) = (prefix(program), prefix(&real)) else { return Vec::new() };
    let settings = std::fs::read_to_string(own.join("pyvenv.cfg")).ok();
    let sees_base = settings.is_none_or(|text| text.replace(' ', "").contains("system-site-packages=true"));
    let mut prefixes = if sees_base { vec![base] } else { Vec::new() };
    if sees_base && base == Path::new("/usr") {
        prefixes.push(Path::new("/usr/local"));
    }
    if own != base {
        prefixes.push(own);
    }
    // The real program is usually named for its release, as its library is.
    let release = real.file_name().and_then(|name| name.to_str()).filter(|name| name.starts_with("python3."));
    let release = release.unwrap_or("python3.*");
    let libraries = ["lib/python3".to_owned(), format!("lib/{release}"), format!("lib64/{release}")];
    prefixes
        .iter()
        .flat_map(|prefix| libraries.iter().flat_map(|library| matching(&prefix.join(library))))
        .flat_map(|library| ["dist-packages", "site-packages"].map(|name| library.join(name)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_versions_come_from_folders() {
        let top = tempfile::tempdir().unwrap();
        for folder in [
            "bin/python3.11",
            "lib/python3.11/site-packages/Some_Name-1.0.dist-info",
            "lib/python3.11/site-packages/old-0.1-py3.11.egg-info",
            "lib/python3.9/site-packages/other-1.0.dist-info",
            "set/python/some.name-2.0.dist-info",
            "set/python/some_name",
        ] {
            std::fs::create_dir_all(top.path().join(folder)).unwrap();
        }
        let own = python_own(&top.path().join("bin/python3.11"));
        assert_eq!(own, [("old".into(), "0.1".into()), ("some-name".into(), "1.0".into())].into());
        assert_eq!(python_in_set(&top.path().join("set")), [("some-name".into(), "2.0".into())].into());
    }
}
