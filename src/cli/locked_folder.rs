//! A folder of installed things, which one command at a time may change.

use anyhow::{Context, Result};
use nix::sys::stat::{Mode, umask};
use std::fs::{self, File, TryLockError};
use std::os::unix::fs::symlink;
use std::path::Path;

/// The lock lasts until this is dropped.
pub struct FolderLock(File);

impl FolderLock {
    /// Creates the folder if need be. Calls `on_wait` before waiting for another command.
    pub fn take(folder: &Path, on_wait: impl FnOnce()) -> Result<Self> {
        // Jobs and the gateway run as other users, who must be able to read what is installed.
        umask(Mode::from_bits_truncate(0o022));
        let lock = fs::create_dir_all(folder).and_then(|()| File::create(folder.join("lock")));
        let lock = lock.with_context(|| format!("cannot write to {}", folder.display()))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            on_wait();
        }
        lock.lock()?;
        Ok(Self(lock))
    }

    /// Writes out what was installed. Call it before a link points there, so that after a power cut none leads to
    /// half of it.
    pub fn sync(&self) -> Result<()> {
        Ok(nix::unistd::syncfs(&self.0)?)
    }
}

/// Points `link` at `target` with one rename. The new link is first made at `spare`, on the same file system.
pub fn replace_link(link: &Path, target: &Path, spare: &Path) -> Result<()> {
    // A crash may have left one.
    let _ = fs::remove_file(spare);
    symlink(target, spare)?;
    fs::rename(spare, link).with_context(|| format!("cannot replace {}", link.display()))
}
