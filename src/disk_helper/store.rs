//! The folder that holds the disks. Each is `NAME.ext4`, an image, or else the folder `NAME`.

use super::{folder, image, loop_device};
use crate::disk::{DISKS_FOLDER, DiskKind};
use crate::host::{NOBODY, gateway_id, id_mapping};
use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::fcntl::AtFlags;
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat, fstatat, umask};
use nix::unistd::{Uid, fchdir, geteuid, setfsuid};
use privileged::host::Identity;
use privileged::sys::for_main_crate::disk::map_ids;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const NAME_DIGITS: usize = 32;

/// Proof that this process's working folder is the store, so that a name is a whole path.
pub struct DiskStore {
    /// Under a root daemon, each cell has an id of its own, and files are stored under one that no process has.
    stored_owner: Option<u32>,
}

impl DiskStore {
    /// The gateway owns the state folder, and so could have put a folder of its own in this one's place.
    pub fn open(state_dir: &Path) -> Result<Self> {
        umask(Mode::from_bits_truncate(0o077));
        let path = state_dir.join(DISKS_FOLDER);
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        let folder =
            File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(&path)?;
        let found = folder.metadata()?;
        ensure!(
            found.uid() == geteuid().as_raw() && found.mode() & 0o077 == 0,
            "{} must belong to the daemon's own user, with mode 700",
            path.display()
        );
        fchdir(&folder)?;
        Ok(Self { stored_owner: gateway_id().map(|_| STORED_OWNER) })
    }

    pub fn create(&self, name: &str, size_mb: u64) -> Result<DiskKind> {
        if let Some(owner) = self.stored_owner
            && let Some(mkfs) = image::find_mkfs()
            && loop_device::are_available().context("cannot look for a loop device")?
        {
            image::create(&mkfs, &image_of(name)?, size_mb, owner)?;
            return Ok(DiskKind::Image);
        }
        folder::create(&folder_of(name)?, self.stored_owner)?;
        Ok(DiskKind::Folder)
    }

    pub fn reflink(&self, source: &str, name: &str) -> Result<Option<DiskKind>> {
        let source = image_of(source)?;
        let is_shared = source.exists() && image::reflink(&source, &image_of(name)?)?;
        Ok(if is_shared { Some(DiskKind::Image) } else { None })
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        unless_missing(fs::remove_file(image_of(name)?))?;
        folder::remove(&folder_of(name)?, self.stored_owner.is_some())
    }

    /// Gives a detached mount, in which the files belong to `owner`.
    pub fn mount(&self, name: &str, owner: Identity) -> Result<OwnedFd> {
        let image = image_of(name)?;
        let folder = folder_of(name)?;
        let mount = if image.exists() {
            image::mount(&image)?
        } else {
            ensure!(folder.exists(), "it is not in the state folder; restore it, or delete the session");
            folder::mount(&folder)?
        };
        self.reopen_root_folder(&mount).context("cannot open its root folder")?;
        if let Some(stored) = self.stored_owner {
            map_ids(&mount, id_mapping(Identity { uid: stored, gid: stored }, owner)?)
                .context("its file system cannot map ids")?;
        }
        Ok(mount)
    }

    /// Where the root folder is writable, the session's code can close it, and no cell could then be built in it.
    fn reopen_root_folder(&self, mount: &OwnedFd) -> Result<()> {
        const NAME: &str = "root";
        let found = match fstatat(mount, NAME, AtFlags::AT_SYMLINK_NOFOLLOW) {
            Err(Errno::ENOENT) => return Ok(()),
            other => other?,
        };
        if found.st_mode & libc::S_IRWXU == libc::S_IRWXU {
            return Ok(());
        }
        // Without CAP_FOWNER only the owner can change a mode. Taking its id clears the parent-death signal, so
        // another thread does that.
        let as_owner = || {
            if let Some(owner) = self.stored_owner {
                setfsuid(Uid::from_raw(owner));
            }
            fchmodat(mount, NAME, Mode::from_bits_truncate(0o755), FchmodatFlags::FollowSymlink)
        };
        Ok(std::thread::scope(|scope| scope.spawn(as_owner).join().expect("it does not panic"))?)
    }
}

/// No process of that user can reach the files, since only root can enter the store.
const STORED_OWNER: u32 = NOBODY;

fn folder_of(name: &str) -> Result<PathBuf> {
    let is_id = name.len() == NAME_DIGITS && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    ensure!(is_id, "the disk's name is not a session's id");
    Ok(name.into())
}

fn image_of(name: &str) -> Result<PathBuf> {
    Ok(folder_of(name)?.with_extension("ext4"))
}

fn unless_missing(removed: io::Result<()>) -> io::Result<()> {
    match removed {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_id_names_a_disk() {
        assert_eq!(image_of(&"a".repeat(32)).unwrap(), Path::new(&format!("{}.ext4", "a".repeat(32))));
        for name in ["", "..", &format!("../{}", "a".repeat(29)), &"a".repeat(33), &"g".repeat(32)] {
            assert!(folder_of(name).is_err(), "{name}");
        }
    }
}
