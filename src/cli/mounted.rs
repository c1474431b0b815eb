//! Which package sets and environments the cells on this host have mounted.

use std::collections::BTreeSet;
use std::fs;

/// The names that begin with `prefix`, in the paths of every process's mounts.
pub fn mounted_names(prefix: &str) -> BTreeSet<String> {
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut names = BTreeSet::new();
    for mounts in processes.flat_map(|process| fs::read(process.path().join("mountinfo"))) {
        let mounts = String::from_utf8_lossy(&mounts);
        names.extend(mounts.split(['/', ' ']).filter(|word| word.starts_with(prefix)).map(String::from));
    }
    names
}
