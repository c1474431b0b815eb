//! The operator's folders as detached mounts for one cell: volumes, and an OCI image to lay an overlay on.
//!
//! Cells' uids are reused, so each mount is id-mapped: what belongs to the folder's owner appears as the cell's, and
//! what the cell creates is stored as that owner's.

use crate::disk::VolumeSource;
use crate::host::{NOBODY, gateway_id, id_mapping};
use anyhow::{Context, Result};
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::stat::fstat;
use nix::unistd::fchownat;
use privileged::host::Identity;
use privileged::sys::for_main_crate::disk::map_ids;
use privileged::sys::mount::clone_tree;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

const WRITABLE: u64 = libc::MOUNT_ATTR_NOSUID | libc::MOUNT_ATTR_NODEV;
const READ_ONLY: u64 = WRITABLE | libc::MOUNT_ATTR_RDONLY;
const CANNOT_MAP: &str = "its file system cannot map ids, as ext4, XFS and Btrfs can";

pub fn mount_volume(volume: &VolumeSource, owner: Identity) -> Result<OwnedFd> {
    let (mount, stored) = open_tree(&volume.path, if volume.is_writable { WRITABLE } else { READ_ONLY })?;
    if !volume.is_writable {
        // Where ids cannot be mapped, as on NFS, the job can read what any user can.
        let _ = show_as(&mount, stored, owner);
    } else if gateway_id().is_some() {
        let stored =
            take_from_root(&mount, stored).context("it belongs to root; give it to an ordinary user")?;
        show_as(&mount, stored, owner).context(CANNOT_MAP)?;
    }
    Ok(mount)
}

pub fn mount_lower_layer(folder: &Path, owner: Identity) -> Result<OwnedFd> {
    let (mount, stored) = open_tree(folder, READ_ONLY)?;
    show_as(&mount, stored, owner).context(CANNOT_MAP)?;
    Ok(mount)
}

/// Also gives the folder's owner. The loader has resolved the path, so a link in it is new, and is refused.
fn open_tree(path: &Path, attributes: u64) -> Result<(OwnedFd, Identity)> {
    let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
    let folder =
        openat2(AT_FDCWD, path, OpenHow::new().flags(flags).resolve(ResolveFlag::RESOLVE_NO_SYMLINKS))
            .context("cannot open its folder")?;
    let found = fstat(&folder)?;
    let mount = clone_tree(Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())), attributes)?;
    Ok((mount, Identity { uid: found.st_uid, gid: found.st_gid }))
}

/// A job must never create a file as root, since it could make that file setuid. Gives the folder's owner.
fn take_from_root(folder: &OwnedFd, stored: Identity) -> Result<Identity> {
    if stored.uid != 0 && stored.gid != 0 {
        return Ok(stored);
    }
    let [uid, gid] = [stored.uid, stored.gid].map(|id| if id == 0 { NOBODY } else { id });
    fchownat(folder, "", Some(uid.into()), Some(gid.into()), AtFlags::AT_EMPTY_PATH)?;
    Ok(Identity { uid, gid })
}

/// Under an ordinary user's daemon this does nothing, since every cell has that user's own ids.
fn show_as(mount: &OwnedFd, stored: Identity, owner: Identity) -> Result<()> {
    if gateway_id().is_none() {
        return Ok(());
    }
    Ok(map_ids(mount, id_mapping(stored, owner)?)?)
}
