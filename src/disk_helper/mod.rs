//! The disk helper: a short-lived process with the supervisor's privileges, which does one thing to one session's disk,
//! or mounts what one cell needs, or signs one checkpoint of the audit log.
//!
//! The gateway chooses the task, so nothing that it says is trusted: a name is 32 hex digits, a size is within the
//! operator's ceiling, and no file that the gateway or a job could have written is ever mounted as a file system.

mod folder;
mod host_folders;
mod image;
mod loop_device;
mod store;

use crate::audit::{ChainPosition, sign_checkpoint};
use crate::disk::{DiskReply, DiskSettings, DiskTask};
use anyhow::{Context, Result, ensure};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::unistd::alarm;
use privileged::cell::plan::Attachments;
use privileged::host::Identity;
use privileged::supervisor::loading::DiskHelperRequest;
use store::DiskStore;
use wire::channel::{Channel, unpack};
use wire::protocol::CellSpec;
use wire::{Fd, shortened};

/// After this `SIGALRM` ends the helper. A removal that is cut short goes on at the daemon's next start.
const LONGEST_SECONDS: u32 = 300;

/// The cell has been given up by then. Helpers are few, so those for a volume that hangs must not pile up.
const LONGEST_MOUNT_SECONDS: u32 = 30;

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
        (
            "no loop device can be opened",
            "run `modprobe loop`; in a container, allow loop devices (Docker and Podman: `--device-cgroup-rule \
             'b 7:* rw' --device-cgroup-rule 'c 10:237 rw'`; Kubernetes has no field for it)",
        )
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
    alarm::set(LONGEST_SECONDS);
    let DiskHelperRequest { settings, channel, mount } =
        Channel::from_stdin()?.receive().context("only a supervisor can start a disk helper")?;
    let channel: Channel = channel.into_owned()?;
    let settings: DiskSettings = unpack(&settings.context("only a daemon has disks")?)?;
    let cause = |error: anyhow::Error| shortened(&format!("{error:#}"));
    // Whoever asked may have gone, and then there is nobody to tell.
    if let Some((spec, owner)) = mount {
        alarm::set(LONGEST_MOUNT_SECONDS);
        let _ = channel.send(&mount_for(&spec, owner, &settings).map_err(cause));
    } else {
        // The gateway sends its task before it asks for a helper, so it cannot keep one waiting.
        let task = channel.try_receive()?;
        let reply: DiskReply = perform(task, &settings).map_err(cause);
        let _ = channel.send(&reply);
    }
    Ok(())
}

fn mount_for(spec: &CellSpec, owner: Identity, settings: &DiskSettings) -> Result<Attachments> {
    if crate::host::gateway_id().is_none() {
        folder::gain_rights_over_own_files()?;
    }
    let mut attachments = Attachments::default();
    for name in &spec.volumes {
        let mount =
            || host_folders::mount_volume(settings.volumes.get(name).context("it is unknown")?, owner);
        let volume = mount().with_context(|| format!("cannot mount the volume {name:?}"))?;
        attachments.volumes.insert(name.clone(), Fd::new(volume));
    }
    if let Some(name) = &spec.disk {
        let disk = DiskStore::open(&settings.state_dir).and_then(|store| store.mount(name, owner));
        attachments.disk = Some(Fd::new(disk.context("cannot mount the session's disk")?));
        if let Some(folder) = settings.images.get(&spec.root) {
            let layer = host_folders::mount_lower_layer(folder, owner).context("cannot mount the image")?;
            attachments.lower_layer = Some(Fd::new(layer));
        }
    }
    Ok(attachments)
}

fn perform(task: DiskTask, settings: &DiskSettings) -> Result<Option<crate::disk::DiskKind>> {
    let store = || DiskStore::open(&settings.state_dir);
    match task {
        DiskTask::Create { name, size_mb } => {
            ensure!((1..=settings.max_disk_mb).contains(&size_mb), "the size is above sessions.max_disk_mb");
            store()?.create(&name, size_mb).map(Some)
        }
        DiskTask::Reflink { source, name } => store()?.reflink(&source, &name),
        DiskTask::Remove { name } => store()?.remove(&name).map(|()| None),
        DiskTask::SignCheckpoint { seq, hash } => {
            let key_dir = settings.audit_key_dir.as_deref();
            sign_checkpoint(&settings.state_dir, key_dir, ChainPosition { seq, hash }).map(|()| None)
        }
    }
}
