//! A cell's own mounts, on top of its copy of the shared read-only image.

use crate::sys::mount::{attach_tree, clone_tree};
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sys::stat::{Mode, fstat, umask};
use nix::unistd::mkdir;
use std::fs;
use std::os::fd::OwnedFd;
use std::path::Path;
use wire::catalog::{RootEntry, SCRATCH_FOLDERS};

/// Files of `/proc` that tell of the host and that no program needs.
const MASKED: [&str; 3] = ["/proc/cmdline", "/proc/kallsyms", "/proc/keys"];
pub const PLAIN: MsFlags = MsFlags::MS_NOSUID.union(MsFlags::MS_NODEV);
const NONE: Option<&str> = None;

/// How many names a cell's writable folders hold together.
pub fn most_inodes(disk_mb: u64) -> u64 {
    16_384 + 64 * disk_mb
}

/// Adds the writable folders to this process's copy of the image. They belong to its user.
pub fn mount_scratch(over_scratch: &[RootEntry], disk_mb: u64) -> Result<()> {
    let inodes = most_inodes(disk_mb);
    mount_new("tmpfs", "/tmp", PLAIN, &format!("size={disk_mb}m,nr_inodes={inodes},huge=never"))
        .or_else(|_| mount_new("tmpfs", "/tmp", PLAIN, &format!("size={disk_mb}m,nr_inodes={inodes}")))?;
    umask(Mode::empty());
    for (index, (folder, mode)) in SCRATCH_FOLDERS.into_iter().enumerate() {
        let source = format!("/tmp/{index}");
        mkdir(source.as_str(), Mode::from_bits_truncate(mode)).context("cannot create a scratch folder")?;
        bind(&source, folder).with_context(|| format!("cannot mount {folder}"))?;
    }
    umask(Mode::from_bits_truncate(0o022));
    create_entries(over_scratch, clone_sources(over_scratch)?, Path::new("/"))
}

/// Mounts `/proc` for this process's pid namespace, and terminals of the cell's own.
pub fn mount_kernel_folders() -> Result<()> {
    mount_new("proc", "/proc", PLAIN | MsFlags::MS_NOEXEC, "hidepid=ptraceable")?;
    for path in MASKED {
        match bind("/dev/null", path) {
            Ok(()) | Err(Errno::ENOENT) => {}
            Err(error) => return Err(error).with_context(|| format!("cannot hide {path}")),
        }
    }
    mount_new("devpts", "/dev/pts", MsFlags::MS_NOSUID | MsFlags::MS_NOEXEC, "ptmxmode=666,max=16")
}

pub fn mount_new(kind: &str, path: &str, flags: MsFlags, options: &str) -> Result<()> {
    mount(Some(kind), path, Some(kind), flags, Some(options)).with_context(|| format!("cannot mount {kind}"))
}

fn bind(source: &str, path: &str) -> nix::Result<()> {
    mount(Some(source), path, NONE, MsFlags::MS_BIND, NONE)
}

/// For each entry that binds, its source as a detached read-only mount.
pub fn clone_sources(entries: &[RootEntry]) -> Result<Vec<Option<OwnedFd>>> {
    let clone = |entry: &RootEntry| {
        let RootEntry::Bind { source, device, .. } = entry else { return Ok(None) };
        let kind = if *device { libc::MOUNT_ATTR_NOEXEC } else { libc::MOUNT_ATTR_NODEV };
        let tree = clone_tree(source, libc::MOUNT_ATTR_RDONLY | libc::MOUNT_ATTR_NOSUID | kind);
        tree.map(Some).with_context(|| format!("cannot bind {}", source.display()))
    };
    entries.iter().map(clone).collect()
}

/// `trees` is from [`clone_sources`].
pub fn create_entries(entries: &[RootEntry], trees: Vec<Option<OwnedFd>>, root: &Path) -> Result<()> {
    for (entry, tree) in entries.iter().zip(trees) {
        let (RootEntry::Folder(path)
        | RootEntry::File { path, .. }
        | RootEntry::Link { path, .. }
        | RootEntry::Bind { path, .. }) = entry;
        let place = root.join(path.strip_prefix("/")?);
        create_entry(entry, tree, &place)
            .with_context(|| format!("cannot create {} in the cell", path.display()))?;
    }
    Ok(())
}

fn create_entry(entry: &RootEntry, tree: Option<OwnedFd>, place: &Path) -> Result<()> {
    fs::create_dir_all(place.parent().context("it has no parent")?)?;
    match entry {
        RootEntry::Folder(_) => fs::create_dir_all(place)?,
        RootEntry::File { content, .. } => fs::write(place, content)?,
        RootEntry::Link { target, .. } => std::os::unix::fs::symlink(target, place)?,
        RootEntry::Bind { .. } => {
            let tree = tree.context("its source was not opened")?;
            match fstat(&tree)?.st_mode & libc::S_IFMT {
                libc::S_IFDIR => fs::create_dir_all(place)?,
                _ => fs::write(place, "")?,
            }
            attach_tree(&tree, place)?;
        }
    }
    Ok(())
}
