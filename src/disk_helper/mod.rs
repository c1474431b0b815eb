//! The disk helper: a short-lived process with the supervisor's privileges, which does one thing to one session's disk.
//!
//! The gateway chooses the task, so nothing that it says is trusted: a name is 32 hex digits, a size is within the
//! operator's ceiling, and no file that the gateway or a job could have written is ever mounted as a file system.

mod folder;
mod image;
mod loop_device;
mod store;

use crate::config::Config;
use crate::disk::{DiskReply, DiskTask};
use crate::settings::Settings;
use anyhow::{Context, Result, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use privileged::supervisor::loading::DiskHelperRequest;
use store::DiskStore;
use wire::channel::{Channel, unpack};
use wire::{Fd, shortened};

/// Why a new disk would be a plain folder, and how to get an image instead.
pub struct NoHardLimit {
    pub cause: &'static str,
    pub remedy: &'static str,
}

/// For `cordon doctor`. `None` if a daemon with this process's rights would make images.
pub fn missing_hard_limit() -> Option<NoHardLimit> {
    // In a thread of its own, since looking for a device can change the caller's mount namespace.
    let has_loop_devices = || matches!(std::thread::spawn(loop_device::are_available).join(), Ok(Ok(true)));
    let (cause, remedy) = if crate::host::gateway_id().is_none() {
        ("only root can mount an image", "run the daemon as root")
    } else if image::find_mkfs().is_none() {
        ("mkfs.ext4 is not installed", "install e2fsprogs")
    } else if !has_loop_devices() {
        ("no loop device can be opened", "run `modprobe loop`; in a container, allow loop devices")
    } else {
        return None;
    };
    Some(NoHardLimit { cause, remedy })
}

/// Answers one request from the supervisor, whose channel is stdin.
pub fn main() -> Result<()> {
    prctl::set_name(c"cordon-disk")?;
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    privileged::sys::process::reset_signals()?;
    let DiskHelperRequest { settings, channel, mount } =
        Channel::from_stdin()?.receive().context("only a supervisor can start a disk helper")?;
    let channel: Channel = channel.into_owned()?;
    let settings: Settings = unpack(&settings.context("only a daemon has disks")?)?;
    let store = || DiskStore::open(&settings.gateway.as_ref().context("only a daemon has disks")?.state_dir);
    let cause = |error: anyhow::Error| shortened(&format!("{error:#}"));
    // Whoever asked may have gone, and then there is nobody to tell.
    if let Some(mount) = mount {
        let mounted = store().and_then(|store| store.mount(&mount.name, mount.owner));
        let _ = channel.send(&mounted.context("cannot mount the session's disk").map(Fd::new).map_err(cause));
    } else {
        let task = channel.receive()?;
        let reply: DiskReply = store().and_then(|store| perform(&store, task, &settings)).map_err(cause);
        let _ = channel.send(&reply);
    }
    Ok(())
}

fn perform(store: &DiskStore, task: DiskTask, settings: &Settings) -> Result<Option<crate::disk::DiskKind>> {
    match task {
        DiskTask::Create { name, size_mb } => {
            let ceiling = Config::parse(settings.config.clone())?.sessions.max_disk_mb;
            ensure!((1..=ceiling).contains(&size_mb), "the size is above sessions.max_disk_mb");
            store.create(&name, size_mb).map(Some)
        }
        DiskTask::Reflink { source, name } => store.reflink(&source, &name),
        DiskTask::Remove { name } => store.remove(&name).map(|()| None),
    }
}
