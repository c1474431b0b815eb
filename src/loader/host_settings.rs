//! Chooses the host's settings that cells see, so that installed tools work and no credential is shown.
//!
//! A file that everyone can read may hold an operator's password, as `/etc/maven/settings.xml` often does. So a file
//! is left out unless its content is public, because it is exactly as the distribution shipped it, or its format has
//! no place for a secret. Files are copied into the image: a mount for each would slow the start of every cell.

use crate::runtime::matching;
use md5::{Digest, Md5};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use walkdir::WalkDir;
use wire::catalog::RootEntry;

const DPKG_STATUS: &str = "/var/lib/dpkg/status";
/// The digests of the settings files that packages install through `ucf`.
const UCF_DIGESTS: &str = "/var/lib/ucf/hashfile";
const MAX_FILE_BYTES: u64 = 1 << 20;

/// `host_settings.toml`, which says what each list means.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Lists {
    mounted: Vec<PathBuf>,
    harmless: Vec<PathBuf>,
    tools: Vec<PathBuf>,
    hidden: Vec<PathBuf>,
    distributions: Vec<String>,
}

pub struct HostSettings {
    /// Host paths to show as read-only mounts.
    pub mounted: Vec<PathBuf>,
    /// Folders, links and files beneath `/etc`, with each folder before what it holds.
    pub copied: Vec<RootEntry>,
}

impl HostSettings {
    /// Whatever cannot be read is left out. A host without dpkg has only what the lists name.
    pub fn read() -> Self {
        let lists: Lists =
            toml::from_str(include_str!("host_settings.toml")).expect("the built-in lists are valid");
        let (tools, hidden) = (existing(&lists.tools), existing(&lists.hidden));
        let mut copied = BTreeMap::new();

        let (status, ucf) = (read_text(DPKG_STATUS), read_text(UCF_DIGESTS));
        let mut shipped = public_conffiles(&status, &lists.distributions);
        shipped.extend(ucf_files(&ucf).filter(|(path, _)| is_beneath(path, &tools)));
        for (path, digest) in shipped {
            if path.starts_with("/etc")
                && !is_beneath(path, &hidden)
                && let Some(content) = read_public_file(path)
                && hex::encode(Md5::digest(&content)) == digest
            {
                copied.insert(path.to_owned(), RootEntry::File { path: path.to_owned(), content });
            }
        }
        for path in walk(&tools) {
            if let Some(entry) = folder_or_link(&path) {
                copied.insert(path, entry);
            }
        }
        for path in walk(&existing(&lists.harmless)) {
            if let Some(entry) = folder_or_link(&path) {
                copied.insert(path, entry);
            } else if let Some(content) = read_public_file(&path) {
                copied.insert(path.clone(), RootEntry::File { path, content });
            }
        }
        Self { mounted: existing(&lists.mounted), copied: copied.into_values().collect() }
    }
}

fn existing(patterns: &[PathBuf]) -> Vec<PathBuf> {
    patterns.iter().flat_map(|pattern| matching(pattern)).filter(|path| path.exists()).collect()
}

fn is_beneath(path: &Path, folders: &[PathBuf]) -> bool {
    folders.iter().any(|folder| path.starts_with(folder))
}

fn read_text(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// Each path, and all beneath it. No link is followed.
fn walk(paths: &[PathBuf]) -> Vec<PathBuf> {
    let entries = paths.iter().flat_map(|path| WalkDir::new(path).follow_root_links(false)).flatten();
    entries.map(walkdir::DirEntry::into_path).collect()
}

/// The path and MD5 digest of each conffile whose package one of `distributions` maintains.
fn public_conffiles<'a>(status: &'a str, distributions: &[String]) -> Vec<(&'a Path, &'a str)> {
    let mut files = Vec::new();
    for package in status.split("\n\n") {
        let Some((_, list)) = package.split_once("\nConffiles:\n") else { continue };
        if !is_maintained_by(package, distributions) {
            continue;
        }
        for line in list.lines().take_while(|line| line.starts_with(' ')) {
            let mut words = line.split_whitespace();
            if let (Some(path), Some(digest)) = (words.next(), words.next()) {
                files.push((Path::new(path), digest));
            }
        }
    }
    files
}

fn is_maintained_by(package: &str, distributions: &[String]) -> bool {
    let Some(maintainer) = package.lines().find_map(|line| line.strip_prefix("Maintainer:")) else {
        return false;
    };
    let Some((_, host)) = maintainer.trim_end_matches(['>', ',', ' ']).rsplit_once('@') else { return false };
    distributions.iter().any(|domain| host == domain || host.ends_with(&format!(".{domain}")))
}

/// Each line is a digest and a path.
fn ucf_files(digests: &str) -> impl Iterator<Item = (&Path, &str)> {
    let pairs = digests.lines().filter_map(|line| line.split_once(' '));
    pairs.map(|(digest, path)| (Path::new(path.trim()), digest))
}

/// Whether `folder` and all above it are real folders that every user may list.
fn is_public_folder(folder: &Path) -> bool {
    let is_public = |found: fs::Metadata| found.is_dir() && found.mode() & 0o005 == 0o005;
    folder.ancestors().all(|folder| folder.symlink_metadata().is_ok_and(is_public))
}

/// A link is copied as a link, so it leads only to what a cell sees anyway.
fn folder_or_link(path: &Path) -> Option<RootEntry> {
    if is_public_folder(path) {
        return Some(RootEntry::Folder(path.to_owned()));
    }
    let target = path.read_link().ok()?;
    if !is_public_folder(path.parent()?) {
        return None;
    }
    Some(RootEntry::Link { path: path.to_owned(), target })
}

/// The content of a small regular file that every user may read. A copy has no mode to protect it.
fn read_public_file(path: &Path) -> Option<Vec<u8>> {
    if !is_public_folder(path.parent()?) {
        return None;
    }
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let mut file = fs::OpenOptions::new().read(true).custom_flags(flags).open(path).ok()?;
    let found = file.metadata().ok()?;
    if !found.is_file() || found.mode() & 0o004 == 0 || found.len() > MAX_FILE_BYTES {
        return None;
    }
    let mut content = Vec::new();
    file.read_to_end(&mut content).ok()?;
    Some(content)
}
