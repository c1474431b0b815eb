//! The root folder of cells in an OCI image: the image's top-level entries, beside cordon's own.

use super::root::RootPlan;
use super::user_files::user_files;
use crate::job::USER_HOME;
use crate::runtime::Runtimes;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use wire::catalog::RootEntry;

/// What the image has at these paths is not shown.
const REPLACED: [&str; 8] = ["/dev", "/home/job", "/proc", "/run", "/sys", "/tmp", "/volumes", "/work"];
/// It holds the job's home folder, so the image's entries in it are shown one by one.
const HOMES: &str = "/home";
/// Each may be a mount, which every cell copies.
const MOST_ENTRIES: usize = 256;
/// Where cells see the host's libraries that the daemon's own binary needs.
const HOST_LIBRARIES: &str = "/run/cordon/runtimes/host";

/// How to start the daemon's own binary in an image, whose C library may be older or another.
#[derive(Default)]
pub struct ProgramLoader {
    entries: Vec<RootEntry>,
    /// To put before the program. Empty if it is linked statically.
    pub words: Vec<String>,
}

impl ProgramLoader {
    /// Asks the dynamic loader, as `ldd` does.
    pub fn find() -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg("--version").env_clear().env("LD_TRACE_LOADED_OBJECTS", "1").stdin(Stdio::null());
        let listing = command.output().context("cannot list cordon's own libraries")?.stdout;
        let mut loader = Self::default();
        for line in String::from_utf8_lossy(&listing).lines() {
            // Each is `NAME => PATH (ADDRESS)`, or for the dynamic loader itself `PATH (ADDRESS)`.
            let Some(source) = line.split_whitespace().find(|word| word.starts_with('/')) else { continue };
            let name = Path::new(source).file_name().context("a library has no name")?;
            let path = Path::new(HOST_LIBRARIES).join(name);
            if !line.contains("=>") {
                loader.words =
                    [&path.display().to_string(), "--library-path", HOST_LIBRARIES].map(String::from).into();
            }
            loader.entries.push(RootEntry::Bind { source: source.into(), path, device: false });
        }
        Ok(loader)
    }
}

/// No link of the image's is followed: each is copied, and so leads somewhere only inside a cell.
pub fn plan(
    folder: &Path,
    runtimes: &Runtimes,
    own: &[RootEntry],
    loader: &ProgramLoader,
) -> Result<RootPlan> {
    let mut root = RootPlan::default();
    add_entries(&mut root, folder, Path::new("/"))?;
    let homes = folder.join(HOMES.trim_start_matches('/'));
    if homes.symlink_metadata().is_ok_and(|found| found.is_dir()) {
        add_entries(&mut root, &homes, Path::new(HOMES))?;
    }
    // The unpacker has made `/etc` a folder, and these two regular files.
    root.image.extend(user_files(|path| fs::read(folder.join(path.trim_start_matches('/'))).ok()));
    root.add_own(runtimes, own);
    root.image.extend_from_slice(&loader.entries);

    let keep =
        |path: &str| RootEntry::Bind { source: path.into(), path: path.into(), device: path == "/dev" };
    root.over_overlay.extend(["/dev", "/proc", "/run/cordon", "/sys"].map(keep));
    let is_mount_point = |entry: &&RootEntry| matches!(entry, RootEntry::Folder(path) if !["/dev", "/proc", "/sys"].iter().any(|kept| path.starts_with(kept)));
    root.over_overlay.extend(own.iter().filter(is_mount_point).cloned());
    Ok(root)
}

fn add_entries(root: &mut RootPlan, folder: &Path, shown_at: &Path) -> Result<()> {
    for entry in fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))? {
        let entry = entry?;
        let (source, path) = (entry.path(), shown_at.join(entry.file_name()));
        // The catalog is JSON, which holds only UTF-8.
        let is_text = |path: &PathBuf| path.to_str().is_some();
        if !is_text(&path) || REPLACED.iter().chain(&[HOMES]).any(|own| path == Path::new(own)) {
            continue;
        }
        if path == Path::new(USER_HOME) && !entry.file_type()?.is_dir() {
            continue; // It is a mount point.
        } else if entry.file_type()?.is_symlink() {
            let target = source.read_link()?;
            if is_text(&target) {
                root.image.push(RootEntry::Link { path, target });
            }
        } else if fs::read_dir(&source).is_ok_and(|mut inside| inside.next().is_none()) {
            root.runtime_paths.push(path.clone());
            root.image.push(RootEntry::Folder(path));
        } else {
            root.bind(source, path);
        }
        ensure!(root.image.len() <= MOST_ENTRIES, "it has more than {MOST_ENTRIES} entries in / and {HOMES}");
    }
    Ok(())
}
