//! Shows the compilers' shared caches, and their wrappers, to cells that have the host's toolchains.

use crate::config::Config;
use crate::runtime::{CACHES_IN_STATE, Runtimes};
use anyhow::{Context, Result, ensure};
use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::{Mode, fchmod, fstat};
use nix::unistd::{fchown, mkdir};
use std::os::fd::OwnedFd;
use std::path::Path;
use wire::catalog::RootEntry;

/// Opens the folder of caches, which the gateway writes and every cell's user can read. `owner` is the gateway's user.
///
/// The gateway can replace anything in the state folder. So no link is followed, and it is this descriptor that is
/// mounted, and not the path.
pub fn open_folder(config: &Config, state_dir: &Path, owner: Option<(u32, u32)>) -> Result<OwnedFd> {
    let path = state_dir.join(CACHES_IN_STATE);
    let is_inside = |trusted: &Path| trusted.canonicalize().is_ok_and(|real| real.starts_with(&path));
    ensure!(
        !config.trusted_paths().any(is_inside),
        "{} holds the operator's files; move them",
        path.display()
    );
    let prepare = || {
        match mkdir(&path, Mode::S_IRWXU) {
            Ok(()) | Err(Errno::EEXIST) => {}
            Err(error) => return Err(error),
        }
        let folder = open(&path, OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC, Mode::empty())?;
        // The gateway could have given this name to a folder of root's, such as that of the sessions' disks.
        if let Some((uid, _)) = owner
            && fstat(&folder)?.st_uid != uid
            && !is_empty(&folder)?
        {
            return Err(Errno::ENOTEMPTY);
        }
        // Without CAP_FOWNER, root can change the mode only while the folder is its own.
        if fstat(&folder)?.st_mode & 0o7777 != 0o755 {
            fchmod(&folder, Mode::from_bits_truncate(0o755))?;
        }
        if let Some((uid, gid)) = owner {
            fchown(&folder, Some(uid.into()), Some(gid.into()))?;
        }
        Ok(folder)
    };
    prepare().with_context(|| format!("cannot use {} as a folder; delete it", path.display()))
}

fn is_empty(folder: &OwnedFd) -> nix::Result<bool> {
    let mut listing = Dir::openat(folder, ".", OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())?;
    // Every folder lists `.` and `..`.
    Ok(listing.iter().nth(2).is_none())
}

pub fn wrapper_entries(runtimes: &Runtimes) -> Vec<RootEntry> {
    let wrappers = runtimes.found.iter().flat_map(|runtime| runtime.wrappers());
    wrappers.map(|(path, script)| RootEntry::File { path, content: script.into_bytes() }).collect()
}
