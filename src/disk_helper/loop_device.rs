//! Finds free loop devices, and attaches images to them.

use anyhow::{Context, Result, bail};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use privileged::sys::for_main_crate::disk::{attach_loop_device, free_loop_device};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

const CONTROL: &str = "/dev/loop-control";
/// Another process can take a loop device between the two steps of getting one.
const MOST_DEVICES_TRIED: usize = 200;
const RETRY_INTERVAL: Duration = Duration::from_millis(2);

/// Whether this process may use loop devices at all. A passing failure is an error, and never a `false`, since a
/// disk would then be made with no limit.
pub fn are_available() -> io::Result<bool> {
    match open(CONTROL).and_then(|control| open(&free_path(&control)?)) {
        Ok(_) => Ok(true),
        Err(error) if is_taken(&error) => Ok(true),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => Ok(false),
        // The node is there, but the kernel has no driver for it.
        Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Gives the device's path, and the open device. It lets go of the image once it is neither open nor mounted.
pub fn attach(image: &File) -> Result<(String, File)> {
    let control = open(CONTROL).context(CONTROL)?;
    for _ in 0..MOST_DEVICES_TRIED {
        let path = free_path(&control)?;
        let attached = open(&path).and_then(|device| {
            attach_loop_device(&device, image)?;
            Ok(device)
        });
        match attached {
            Ok(device) => return Ok((path, device)),
            Err(error) if is_taken(&error) => std::thread::sleep(RETRY_INTERVAL),
            Err(error) => return Err(error).context(path),
        }
    }
    bail!("other processes took each free one first")
}

fn free_path(control: &File) -> io::Result<String> {
    Ok(format!("/dev/loop{}", free_loop_device(control)?))
}

/// Another process has attached an image to the device, or is detaching one.
fn is_taken(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENXIO))
}

fn open(path: &str) -> io::Result<File> {
    // If the mount is refused, the node is still missing, and opening it says so.
    if !Path::new(path).exists() {
        let _ = mount_devtmpfs();
    }
    File::options().read(true).write(true).open(path)
}

/// Gives this thread alone the kernel's own `/dev`. Under `PrivateDevices=` the usual one has no loop devices, and a
/// container's lacks those that were added after its start. The cgroup's device policy still says which may be opened.
fn mount_devtmpfs() -> nix::Result<()> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    mount(Some("devtmpfs"), "/dev", Some("devtmpfs"), MsFlags::MS_NOSUID | MsFlags::MS_NOEXEC, NONE)
}
