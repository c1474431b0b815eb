//! A disk as a sparse ext4 image, mounted through a loop device.

use super::loop_device;
use anyhow::{Context, Result, bail, ensure};
use privileged::sys::for_main_crate::disk::{self, mount_detached};
use std::ffi::CString;
use std::fs::{self, File, TryLockError};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use wire::MIB;

const MKFS_PLACES: [&str; 3] = ["/usr/sbin/mkfs.ext4", "/sbin/mkfs.ext4", "/usr/bin/mkfs.ext4"];
/// For the disk's last cell to finish writing. The supervisor gives a new cell 30 s.
const UNMOUNT_WAIT: Duration = Duration::from_secs(25);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub fn find_mkfs() -> Option<PathBuf> {
    MKFS_PLACES.into_iter().map(PathBuf::from).find(|path| path.is_file())
}

pub fn create(mkfs: &Path, image: &Path, size_mb: u64, owner: u32) -> Result<()> {
    File::create_new(image)?
        .set_len(size_mb * MIB)
        .context("the host's file system has no files that large")?;
    // The image is all holes, which read as zeros, so its inode tables and journal need no clearing.
    let options = format!("root_owner={owner}:{owner},lazy_itable_init=1,lazy_journal_init=1,nodiscard");
    let mut command = Command::new(mkfs);
    command.env_clear().stdin(Stdio::null());
    command.args(["-q", "-F", "-m", "0", "-I", "256", "-i", "8192", "-O", "^resize_inode", "-E", &options]);
    if size_mb >= 64 {
        command.args(["-b", "4096"]);
    }
    let made = command.arg(image).output().context("cannot run mkfs.ext4")?;
    ensure!(made.status.success(), "mkfs.ext4 failed: {}", String::from_utf8_lossy(&made.stderr).trim());
    Ok(())
}

/// Gives whether the host's file system can. The copy of a mounted image is like one after a power cut, which its
/// journal mends.
pub fn reflink(source: &Path, image: &Path) -> Result<bool> {
    let is_shared = disk::reflink(&File::open(source)?, &File::create_new(image)?).is_ok();
    if !is_shared {
        fs::remove_file(image)?;
    }
    Ok(is_shared)
}

/// The loop device is freed when the mount's last user ends, however it ends.
pub fn mount(image: &Path) -> Result<OwnedFd> {
    let file = File::options().read(true).write(true).open(image)?;
    lock(&file)?;
    let (path, _device) = loop_device::attach(&file).context("cannot get a loop device")?;
    let source = CString::new(path)?;
    // `discard` gives a removed file's blocks back to the host.
    let options = [
        (c"source", Some(&*source)),
        (c"errors", Some(c"remount-ro")),
        (c"discard", None),
        (c"noinit_itable", None),
    ];
    Ok(mount_detached(c"ext4", &options)?)
}

/// The loop device keeps the file open, and with it this lock. So no image is ever mounted twice.
fn lock(image: &File) -> Result<()> {
    let started = Instant::now();
    loop {
        match image.try_lock() {
            Err(TryLockError::WouldBlock) if started.elapsed() < UNMOUNT_WAIT => {
                std::thread::sleep(POLL_INTERVAL)
            }
            Err(TryLockError::WouldBlock) => {
                bail!("it is still mounted, or another program has locked its image")
            }
            other => return Ok(other?),
        }
    }
}
