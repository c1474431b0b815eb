//! What a cell's root folder holds, as data.

use super::user_files::{user_binds, user_files};
use crate::environment::identity_entries;
use crate::init::{Processor, sys_entries};
use crate::job::USER_HOME;
use crate::runtime::{HELPER_FOLDER, Runtimes, helper_files};
use anyhow::{Context, Result, ensure};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use wire::VOLUMES_FOLDER;
use wire::catalog::{Root, RootEntry, SCRATCH_FOLDERS};

/// Programs and libraries, where the host has them.
const SYSTEM_PATHS: [&str; 6] = ["/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64"];
/// Host settings that programs need and that hold no secret.
const SYSTEM_SETTINGS: [&str; 14] = [
    "/etc/alternatives",
    "/etc/ld.so.cache",
    "/etc/ssl/certs",
    "/etc/ssl/openssl.cnf",
    "/etc/pki/ca-trust/extracted",
    "/etc/pki/tls/certs",
    "/etc/ca-certificates/extracted",
    "/etc/crypto-policies",
    "/etc/fonts",
    "/var/cache/fontconfig",
    "/etc/mime.types",
    "/etc/protocols",
    "/etc/services",
    "/etc/os-release",
];
const DEVICES: [&str; 6] = ["/dev/tty", "/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"];
const LINKS: [(&str, &str); 5] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/ptmx", "pts/ptmx"),
];
const UTC_FILE: &str = "/usr/share/zoneinfo/Etc/UTC";
/// Where the image keeps a host path that a cell's scratch folders would hide.
const HELD: &str = "/run/cordon/held";
const MAX_LINKS: usize = 40;

#[derive(Debug, Default)]
pub struct RootPlan {
    /// Made once; every cell starts from a copy of the result.
    pub image: Vec<RootEntry>,
    /// Made in each cell, on top of its scratch folders.
    pub over_scratch: Vec<RootEntry>,
    /// See [`Root::over_overlay`].
    pub over_overlay: Vec<RootEntry>,
    /// What `$runtime` means in a policy.
    pub runtime_paths: Vec<PathBuf>,
}

impl RootPlan {
    /// The host's programs and libraries. `own` is from [`own_entries`].
    pub fn of_host(runtimes: &Runtimes, own: &[RootEntry]) -> Result<Self> {
        let system = SYSTEM_PATHS.iter().chain(&SYSTEM_SETTINGS).map(Path::new).filter(|path| path.exists());
        let wanted =
            system.chain(runtimes.found.iter().flat_map(|runtime| &runtime.paths).map(PathBuf::as_path));
        let mut root = Self::for_paths(wanted)?;
        let time_zone = RootEntry::Link { path: "/etc/localtime".into(), target: UTC_FILE.into() };
        root.image.splice(0..0, identity_entries().into_iter().chain([time_zone]));
        let accounts = user_files(|wanted| {
            root.image.iter().find_map(|entry| match entry {
                RootEntry::File { path, content } if path == wanted => Some(content.clone()),
                _ => None,
            })
        });
        root.image.extend(accounts);
        root.add_own(runtimes, own);
        Ok(root)
    }

    /// Adds what cordon puts into every root folder.
    pub fn add_own(&mut self, runtimes: &Runtimes, own: &[RootEntry]) {
        self.image.splice(0..0, own.iter().cloned());
        // Where two runtimes want one path, the first by name has it.
        let links: BTreeMap<_, _> =
            runtimes.found.iter().rev().flat_map(|runtime| runtime.links.clone()).collect();
        self.image.extend(links.into_iter().map(|(path, target)| RootEntry::Link { path, target }));
        self.runtime_paths.extend([HELPER_FOLDER.into(), "/sys".into()]);
    }

    /// Shows a folder or file of the host's at `path`, as a part of `$runtime`.
    pub fn bind(&mut self, source: PathBuf, path: PathBuf) {
        self.runtime_paths.push(path.clone());
        self.image.push(RootEntry::Bind { source, path, device: false });
    }

    /// Gives the catalog's part, and what to build the image from.
    pub fn finish(self, runtimes: &Runtimes) -> (Root, Vec<RootEntry>) {
        let warm_commands =
            runtimes.found.iter().filter_map(|runtime| Some((runtime.name.clone(), runtime.warm_command()?)));
        let root = Root {
            top_level: self.top_level(),
            user_binds: user_binds(),
            warm_commands: warm_commands.collect(),
            runtime_paths: self.runtime_paths,
            over_scratch: self.over_scratch,
            over_overlay: self.over_overlay,
        };
        (root, self.image)
    }

    /// What a writable root folder must hold, so that a cell still finds all of the image in it.
    fn top_level(&self) -> Vec<RootEntry> {
        let mut entries = BTreeMap::new();
        for entry in &self.image {
            let path: PathBuf = entry.path().components().take(2).collect();
            let top = match entry {
                RootEntry::Link { .. } | RootEntry::Folder(_)
                    if entry.path() == path && !is_mounted(&path) =>
                {
                    entry.clone()
                }
                _ => RootEntry::Bind {
                    source: path.clone(),
                    path: path.clone(),
                    device: path == Path::new("/dev"),
                },
            };
            entries.insert(path, top);
        }
        entries.into_values().collect()
    }

    fn for_paths<'a>(wanted: impl Iterator<Item = &'a Path>) -> Result<Self> {
        let (mut real, mut links) = (BTreeSet::new(), BTreeSet::new());
        for path in wanted {
            let found =
                resolve(path, &mut links).with_context(|| format!("cannot follow {}", path.display()))?;
            let mut own =
                SCRATCH_FOLDERS.iter().map(|(folder, _)| *folder).chain(["/proc", "/dev", "/etc", HELD]);
            ensure!(
                !own.any(|folder| Path::new(folder).starts_with(&found)),
                "{} would hide a folder that every cell has its own of; name a path beneath it",
                path.display()
            );
            real.insert(found);
        }
        let mut root = Self::default();
        // Sorted, so that a folder comes before what it holds.
        for source in real {
            if root.shows(&source) {
                continue;
            }
            let mut path = source.clone();
            if in_scratch(&source) {
                path = Path::new(HELD).join(root.runtime_paths.len().to_string());
                root.over_scratch.push(RootEntry::Bind {
                    source: path.clone(),
                    path: source.clone(),
                    device: false,
                });
            }
            root.runtime_paths.push(source.clone());
            root.image.push(RootEntry::Bind { source, path, device: false });
        }
        for (path, target) in links {
            if !root.shows(&path) {
                let entries = if in_scratch(&path) { &mut root.over_scratch } else { &mut root.image };
                entries.push(RootEntry::Link { path, target });
            }
        }
        Ok(root)
    }

    pub fn shows(&self, path: &Path) -> bool {
        self.runtime_paths.iter().any(|bound| path.starts_with(bound))
    }
}

/// The kernel lets a cell mount its own `/proc` only while the image's is in sight.
fn is_mounted(path: &Path) -> bool {
    path == Path::new("/proc")
}

/// This binary, which is also a session's agent.
fn agent_entry() -> Result<RootEntry> {
    const RUNNING: &str = "/proc/self/exe";
    let (path, running) = (PathBuf::from(crate::agent::PROGRAM), fs::metadata(RUNNING)?);
    let source = fs::read_link(RUNNING)?;
    let is_same =
        source.metadata().is_ok_and(|found| (found.dev(), found.ino()) == (running.dev(), running.ino()));
    if is_same && running.mode() & 0o005 == 0o005 {
        return Ok(RootEntry::Bind { source, path, device: false });
    }
    // An upgrade has replaced the file, or cells' users may not execute it.
    Ok(RootEntry::File { path, content: fs::read(RUNNING)? })
}

fn in_scratch(path: &Path) -> bool {
    SCRATCH_FOLDERS.iter().any(|(folder, _)| path.starts_with(folder))
}

/// The real path of `path`. Each link on the way is added to `links`, since the cell needs those too.
fn resolve(path: &Path, links: &mut BTreeSet<(PathBuf, PathBuf)>) -> Result<PathBuf> {
    let mut path = path.to_owned();
    'restart: for _ in 0..MAX_LINKS {
        let mut real = PathBuf::new();
        let mut rest = path.components();
        while let Some(part) = rest.next() {
            if part == Component::ParentDir {
                real.pop();
                continue;
            }
            let next = real.join(part);
            if next.symlink_metadata()?.is_symlink() {
                let target = next.read_link()?;
                path = real.join(&target).join(rest.as_path());
                links.insert((next, target));
                continue 'restart;
            }
            real = next;
        }
        return Ok(real);
    }
    anyhow::bail!("too many links")
}

/// What every root folder has, whoever its programs come from: mount points, devices and cordon's helpers.
pub fn own_entries(has_own_binary: bool, has_volumes: bool) -> Result<Vec<RootEntry>> {
    let mut folders: Vec<_> = SCRATCH_FOLDERS.iter().map(|(folder, _)| *folder).collect();
    folders.extend(["/proc", "/dev/pts", USER_HOME]);
    if has_volumes {
        folders.push(VOLUMES_FOLDER);
    }
    let mut entries: Vec<_> = folders.into_iter().map(|folder| RootEntry::Folder(folder.into())).collect();
    entries.extend(LINKS.map(|(path, target)| RootEntry::Link { path: path.into(), target: target.into() }));
    entries.extend(DEVICES.map(|path| RootEntry::Bind {
        source: path.into(),
        path: path.into(),
        device: true,
    }));
    entries.extend(sys_entries(&Processor::of_host()?)?);
    for (name, content) in helper_files() {
        entries.push(RootEntry::File { path: Path::new(HELPER_FOLDER).join(name), content: content.into() });
    }
    if has_own_binary {
        entries.push(agent_entry()?);
    }
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_under_tmp_is_held_then_put_back_with_its_links() {
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        let (real, link) = (folder.path().join("real"), folder.path().join("link"));
        std::fs::create_dir_all(real.join("inner")).unwrap();
        std::os::unix::fs::symlink("real", &link).unwrap();

        let root = RootPlan::for_paths([link.as_path(), &link.join("inner")].into_iter()).unwrap();

        let held = Path::new(HELD).join("0");
        assert_eq!(root.image, [RootEntry::Bind { source: real.clone(), path: held.clone(), device: false }]);
        let back = RootEntry::Bind { source: held, path: real, device: false };
        assert_eq!(root.over_scratch, [back, RootEntry::Link { path: link, target: "real".into() }]);
    }

    #[test]
    fn the_hosts_whole_etc_is_refused() {
        for path in ["/", "/etc", "/tmp"] {
            assert!(RootPlan::for_paths([Path::new(path)].into_iter()).is_err(), "{path}");
        }
    }
}
