//! Builds the image: a mount namespace that holds only the cells' read-only root folder. Copying it costs a cell
//! far less than mounting everything anew.

use super::child::in_child;
use super::remedies::no_namespaces;
use crate::runtime::{CACHES_FOLDER, WRAPPERS_FOLDER};
use anyhow::{Context, Result};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{chdir, fchdir, pivot_root};
use privileged::cell::mounts::{PLAIN, clone_sources, create_entries, mount_new};
use privileged::host::{Identity, Realm};
use privileged::sys::process::Fork;
use std::fs;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use wire::Fd;
use wire::catalog::RootEntry;

const NONE: Option<&str> = None;

/// Gives the mount namespace. `caches` is the folder of shared caches, if cells are to see it.
pub fn build_image(realm: &Realm, entries: &[RootEntry], caches: Option<&OwnedFd>) -> Result<Fd> {
    let mut keep = vec![realm.namespace.as_fd().as_raw_fd()];
    keep.extend(caches.map(AsRawFd::as_raw_fd));
    let build = || {
        let mut entries = entries.to_vec();
        if let Some(caches) = caches {
            // A descriptor from another mount namespace cannot be mounted, but the current folder moves into the
            // new one.
            fchdir(caches)?;
            entries.push(RootEntry::Bind { source: ".".into(), path: CACHES_FOLDER.into(), device: false });
        }
        realm.enter()?;
        unshare(CloneFlags::CLONE_NEWNS).context("cannot create a mount namespace")?;
        in_child(Fork { new_pid_namespace: true, ..Fork::default() }, || assemble(&entries, realm.owner))
    };
    in_child(Fork { keep, ..Fork::default() }, build).map_err(no_namespaces)
}

fn assemble(entries: &[RootEntry], owner: Identity) -> Result<Fd> {
    let namespace = fs::File::open("/proc/self/ns/mnt")?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)
        .context("cannot make mounts private")?;
    let trees = clone_sources(entries)?; // first: only the daemon's user may reach its home folder
    owner.assume()?;
    umask(Mode::from_bits_truncate(0o022));
    mount_new("tmpfs", "/tmp", PLAIN, "mode=755")?;
    create_entries(entries, trees, Path::new("/tmp"))?;
    for entry in entries {
        if let RootEntry::File { path, .. } = entry
            && (path == crate::agent::PROGRAM || path.starts_with(WRAPPERS_FOLDER))
        {
            fs::set_permissions(
                Path::new("/tmp").join(path.strip_prefix("/")?),
                PermissionsExt::from_mode(0o755),
            )?;
        }
    }
    // The kernel lets a cell mount its own /proc only where one is mounted already. This one shows no
    // process: its pid namespace ends with this helper.
    mount_new("proc", "/tmp/proc", PLAIN | MsFlags::MS_NOEXEC, "")?;
    chdir("/tmp")?;
    pivot_root(".", ".").context("cannot change the root folder")?;
    umount2(".", MntFlags::MNT_DETACH).context("cannot detach the host's root folder")?;
    mount(NONE, "/", NONE, PLAIN | MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY, NONE)
        .context("cannot make the root folder read-only")?;
    Ok(Fd::new(namespace))
}
