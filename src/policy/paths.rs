//! Landlock's rules, on paths as the cell sees them. Each covers all that lies beneath it.

use crate::document::Located;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::Path;

/// Stands for the host folders that hold runtimes and their libraries.
pub const RUNTIME_PATHS: &str = "$runtime";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    /// See the names in a folder.
    List,
    Read,
    /// Read, change, create and remove.
    Write,
    /// Read and run files.
    Execute,
}

impl Right {
    pub const ALL: [Self; 4] = [Self::List, Self::Read, Self::Write, Self::Execute];

    fn includes(self, other: Self) -> bool {
        use Right::{Execute, List, Read, Write};
        self == other || matches!((self, other), (Read | Write, List) | (Write | Execute, Read))
    }
}

fn covers(folder: &str, path: &str) -> bool {
    folder == "/" || Path::new(path).starts_with(folder)
}

/// Each path with where it was written.
#[derive(Clone, Debug, Default)]
pub struct Paths(pub BTreeMap<Right, BTreeMap<String, Located>>);

impl Paths {
    pub fn listed(&self, right: Right) -> impl Iterator<Item = (&str, &Located)> {
        self.0.get(&right).into_iter().flatten().map(|(path, place)| (path.as_str(), place))
    }

    pub fn add(&mut self, right: Right, path: &str) {
        self.0.entry(right).or_default().insert(path.to_owned(), Located::default());
    }

    /// Whether some rule gives `right` on `path`. `Read` asks only about reading files; ask about `List`
    /// separately.
    pub fn grants(&self, right: Right, path: &str) -> bool {
        Right::ALL
            .into_iter()
            .filter(|held| held.includes(right))
            .any(|held| self.listed(held).any(|(folder, _)| covers(folder, path)))
    }

    /// The paths that have `right` only because they are listed under another right, which includes it.
    pub fn implied(&self, right: Right) -> Vec<&str> {
        let is_listed = |path: &str| self.listed(right).any(|(folder, _)| covers(folder, path));
        let mut implied = Vec::new();
        for held in Right::ALL.into_iter().filter(|held| held.includes(right)) {
            for (path, _) in self.listed(held) {
                if !is_listed(path) && !implied.contains(&path) {
                    implied.push(path);
                }
            }
        }
        implied
    }

    pub fn lists(&self) -> BTreeMap<Right, Vec<&str>> {
        Right::ALL
            .into_iter()
            .map(|right| (right, self.listed(right).map(|(path, _)| path).collect()))
            .collect()
    }
}
