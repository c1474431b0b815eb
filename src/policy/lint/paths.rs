//! Paths that no cell has, and rights on paths that deserve a second look.

use super::catalog::CATALOG;
use super::finding::Finding;
use crate::document::closest;
use crate::policy::{Policy, RUNTIME_PATHS, Right};
use serde::Deserialize;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::LazyLock;

/// The names in each of a cell's folders.
#[derive(Deserialize)]
struct CellFolders {
    complete: BTreeMap<String, Vec<String>>,
    partial: BTreeMap<String, Vec<String>>,
}

static CELL_FOLDERS: LazyLock<CellFolders> =
    LazyLock::new(|| toml::from_str(include_str!("cell_paths.toml")).expect("the built-in paths are valid"));

pub fn risky_rights(policy: &Policy) -> Vec<Finding> {
    let paths = &policy.paths;
    let mut found = Vec::new();
    let mut reported = BTreeSet::new();
    for (path, place) in paths.listed(Right::Execute).chain(paths.listed(Right::Write)) {
        if paths.grants(Right::Write, path) && paths.grants(Right::Execute, path) && reported.insert(path) {
            let risk = CATALOG.check("writable-and-executable");
            let message = format!("{path} is both writable and executable. {}", risk.reason);
            found.push(Finding::allowing(risk, path, place, message));
        }
    }
    for (path, place) in paths.listed(Right::Write) {
        if path == "/" || Path::new(path).starts_with("/proc") {
            let risk = CATALOG.check("writable-kernel-files");
            let message = format!("writing to {path} includes files of /proc. {}", risk.reason);
            found.push(Finding::allowing(risk, path, place, message));
        }
    }
    found
}

pub fn missing_from_cells(policy: &Policy) -> Vec<Finding> {
    let mut found = Vec::new();
    for right in Right::ALL {
        for (path, place) in policy.paths.listed(right).filter(|(path, _)| *path != RUNTIME_PATHS) {
            let Some(advice) = advice_if_missing(path) else { continue };
            let risk = CATALOG.check("no-such-path");
            let message = format!("no cell has {path}{advice} {}", risk.reason);
            found.push(Finding::warning(risk, path, place, message));
        }
    }
    found
}

/// The end of the sentence that reports `path`, or `None` if a cell may have it.
fn advice_if_missing(path: &str) -> Option<String> {
    let names: Vec<&str> = path.split('/').filter(|name| !name.is_empty()).collect();
    for (depth, name) in names.iter().enumerate() {
        let folder = format!("/{}", names[..depth].join("/"));
        let complete = CELL_FOLDERS.complete.get(&folder);
        let known = complete.or(CELL_FOLDERS.partial.get(&folder))?;
        if known.iter().any(|known| known == name) {
            continue;
        }
        if let Some(likely) = closest(name, known.iter().map(String::as_str)) {
            let mut meant = names.clone();
            meant[depth] = likely;
            return Some(format!("; did you mean \"/{}\"?", meant.join("/")));
        }
        let exception =
            format!(", unless a runtime or an image brings it, and {RUNTIME_PATHS} covers those.");
        return if complete.is_some() { Some(exception) } else { None };
    }
    None
}
