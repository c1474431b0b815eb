//! A cell's own mounts, on top of its copy of the shared read-only image.

use super::plan::Attachments;
use crate::sys::mount::{attach_tree, clone_tree};
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::stat::{Mode, SFlag, fstat, mknodat, umask};
use nix::unistd::{chdir, pivot_root};
use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use wire::catalog::{Root, RootEntry, SCRATCH_FOLDERS};
use wire::{Fd, SIZE_FOLDER, VOLUMES_FOLDER};

/// Files of `/proc` that tell of the host and that no program needs.
const MASKED: [&str; 3] = ["/proc/cmdline", "/proc/kallsyms", "/proc/keys"];
pub const PLAIN: MsFlags = MsFlags::MS_NOSUID.union(MsFlags::MS_NODEV);
const NONE: Option<&str> = None;

/// How many names a cell's writable folders hold together.
pub fn most_inodes(disk_mb: u64) -> u64 {
    16_384 + 64 * disk_mb
}

/// Adds the writable folders and the volumes to this process's copy of the image. The former belong to its user, and
/// are all on the attached disk or else on a new tmpfs. Gives the root of that file system.
pub fn mount_scratch(
    root: &Root,
    disk_mb: u64,
    Attachments { disk, lower_layer, volumes }: &Attachments,
    has_writable_root: bool,
) -> Result<OwnedFd> {
    let limits = format!("size={disk_mb}m,nr_inodes={}", most_inodes(disk_mb));
    match disk {
        Some(disk) => attach_tree(disk, Path::new("/tmp")).context("cannot attach the session's disk")?,
        None => mount_tmpfs("/tmp", &limits)?,
    }
    umask(Mode::empty());
    if has_writable_root || lower_layer.is_some() {
        enter_writable_root(root, lower_layer.as_ref()).context("cannot make the root folder writable")?;
    }
    let storage = fs::File::open("/tmp")?.into();
    for (index, (folder, mode)) in SCRATCH_FOLDERS.into_iter().enumerate() {
        bind_scratch(&format!("/tmp/{index}"), mode, folder)?;
    }
    if disk.is_some() {
        mount_tmpfs("/dev/shm", &limits)?;
    }
    umask(Mode::from_bits_truncate(0o022));
    make_way(&root.over_scratch, Path::new("/"))?;
    create_entries(&root.over_scratch, clone_sources(&root.over_scratch)?, Path::new("/"))?;
    if !volumes.is_empty() {
        attach_volumes(volumes).context("cannot attach the volumes")?;
    }
    Ok(storage)
}

/// The mount points are on a tmpfs of the cell's own, so that no job sees the names of other volumes.
fn attach_volumes(volumes: &BTreeMap<String, Fd>) -> Result<()> {
    mount_new("tmpfs", VOLUMES_FOLDER, PLAIN, "mode=755")?;
    for (name, volume) in volumes {
        let place = Path::new(VOLUMES_FOLDER).join(name);
        fs::create_dir(&place)?;
        attach_tree(volume, &place)?;
    }
    Ok(mount(NONE, VOLUMES_FOLDER, NONE, PLAIN | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY, NONE)?)
}

/// No job can replace `source`, since none sees the folder that holds it. On a disk it may exist already.
fn bind_scratch(source: &str, mode: u32, folder: &str) -> Result<()> {
    DirBuilder::new().recursive(true).mode(mode).create(source).context("cannot create a scratch folder")?;
    bind(source, folder).with_context(|| format!("cannot mount {folder}"))
}

/// Makes a scratch folder the root, with the image's entries in it. With `lower_layer`, that folder is the upper layer
/// of an overlay. `/tmp` stays what it is.
fn enter_writable_root(root: &Root, lower_layer: Option<&Fd>) -> Result<()> {
    let entries = if lower_layer.is_some() { &root.over_overlay } else { &root.top_level };
    let trees = clone_sources(entries)?;
    if let Some(layer) = lower_layer {
        // Before Linux 6.15 a layer must be attached somewhere. This place is left behind with the old root.
        attach_tree(layer, Path::new("/work"))?;
        for folder in ["/tmp/root", "/tmp/overlay"] {
            DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
        }
        let layers = "lowerdir=/work,upperdir=/tmp/root,workdir=/tmp/overlay,userxattr";
        mount_new("overlay", "/tmp/root", PLAIN, layers)?;
    } else {
        bind_scratch("/tmp/root", 0o755, "/tmp/root")?;
    }
    chdir("/tmp/root")?;
    make_way(entries, Path::new("."))?;
    create_entries(entries, trees, Path::new("."))?;
    bind("/tmp", "tmp")?;
    pivot_root(".", ".")?;
    Ok(umount2(".", MntFlags::MNT_DETACH)?)
}

/// On a disk, a session's code may have left anything where `entries` are to be. No link there may be followed, and
/// no folder may stay in the place of a link such as `/lib`, from which the agent would load its libraries.
fn make_way(entries: &[RootEntry], root: &Path) -> Result<()> {
    for entry in entries {
        let mut place = root.to_owned();
        for name in entry.path().strip_prefix("/")? {
            place.push(name);
            if place.symlink_metadata().is_ok_and(|found| !found.is_dir()) {
                fs::remove_file(&place)?;
            }
        }
        if matches!(entry, RootEntry::Link { .. }) && place.is_dir() {
            fs::rename(&place, format!("{}.moved-{}", place.display(), wire::now().as_nanos()))?;
        }
    }
    Ok(())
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

/// Mounts the folder that tells a job its size, read-only. Gives the writable mount that lies hidden beneath it.
pub fn mount_size_folder() -> Result<OwnedFd> {
    mount_tmpfs(SIZE_FOLDER, "mode=755")?;
    let (folder, writable) = (Path::new(SIZE_FOLDER), fs::File::open(SIZE_FOLDER)?);
    attach_tree(clone_tree(folder, libc::MOUNT_ATTR_RDONLY)?, folder)?;
    for name in ["cpuinfo", "meminfo", "stat"] {
        mknodat(&writable, name, SFlag::S_IFREG, Mode::from_bits_truncate(0o644), 0)?;
        bind(&format!("{SIZE_FOLDER}/{name}"), &format!("/proc/{name}"))?;
    }
    Ok(writable.into())
}

/// A kernel without huge pages refuses the option that turns them off.
fn mount_tmpfs(path: &str, options: &str) -> Result<()> {
    mount_new("tmpfs", path, PLAIN, &format!("{options},huge=never"))
        .or_else(|_| mount_new("tmpfs", path, PLAIN, options))
}

pub fn mount_new(kind: &str, path: &str, flags: MsFlags, options: &str) -> Result<()> {
    mount(Some(kind), path, Some(kind), flags, Some(options)).with_context(|| format!("cannot mount {kind}"))
}

pub fn bind(source: &str, path: &str) -> nix::Result<()> {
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
        let place = root.join(entry.path().strip_prefix("/")?);
        create_entry(entry, tree, &place)
            .with_context(|| format!("cannot create {} in the cell", entry.path().display()))?;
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
