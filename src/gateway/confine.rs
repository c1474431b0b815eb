//! The gateway gives up its rights before it accepts a connection.

use crate::config::{Config, CopyTarget};
use crate::confinement::confinement;
use crate::policy::{filter::FilterMode, internal};
use crate::settings::Settings;
use anyhow::{Context, Result};
use nix::mount::MsFlags;
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::sys::stat::{Mode, umask};
use nix::unistd::{setgroups, setresgid, setresuid};
use privileged::confine::{Scope, drop_capabilities, restrict_self};
use privileged::sys::{job::clear_bounding_set, mount, seccomp};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use wire::catalog::{PathAccess, PathRule};

/// The C library reads these to look up a host name. Any can be a link, as `resolv.conf` is on WSL2.
const RESOLVER_FILES: [&str; 3] = ["/etc/resolv.conf", "/etc/hosts", "/etc/nsswitch.conf"];
/// Where systemd-resolved and nscd listen.
const RESOLVER_SOCKET_FOLDERS: [&str; 2] = ["/run/systemd/resolve", "/run/nscd"];

/// Gives the path by which the gateway then reaches its state folder.
pub fn enter(settings: &Settings) -> Result<PathBuf> {
    let own = settings.gateway.as_ref().context("the settings are not a gateway's")?;
    let mut state_dir = own.state_dir.clone();
    prctl::set_name(c"cordon-gateway")?;
    umask(Mode::from_bits_truncate(0o077));
    if let Some((uid, gid)) = own.user {
        state_dir = within_reach(state_dir)?;
        let (uid, gid) = (uid.into(), gid.into());
        clear_bounding_set()?;
        setgroups(&[]).and_then(|()| setresgid(gid, gid, gid)).and_then(|()| setresuid(uid, uid, uid))?;
    }
    // setresuid resets the parent-death signal, so set it afterwards.
    prctl::set_pdeathsig(Signal::SIGKILL)?;
    drop_capabilities()?;

    let mut own = confinement(&internal::gateway()?, FilterMode::Direct)?;
    let mut grant = |access, path| own.paths.push(PathRule { path, access });
    grant(PathAccess::Write, state_dir.clone());
    for target in RESOLVER_FILES.iter().filter_map(|file| link_target_to_grant(Path::new(file))) {
        grant(PathAccess::Read, target);
    }
    for folder in socket_folders(&Config::parse(settings.config.clone())?) {
        grant(PathAccess::Connect, folder);
    }
    if let Some(abi) = settings.isolation.landlock_abi {
        restrict_self(abi, &own.paths, Scope::OwnDomain)?;
    }
    if settings.isolation.seccomp {
        seccomp::load(&own.filter)?;
    }
    Ok(state_dir)
}

/// What must be readable for `link` to be followed, since Landlock checks a link's target. A rule holds for
/// one inode and such files are replaced by renaming, so it is the target's folder, unless that is `/`.
fn link_target_to_grant(link: &Path) -> Option<PathBuf> {
    let written = link.parent()?.join(link.read_link().ok()?);
    // The target may not exist until the network is up.
    let target = link.canonicalize().unwrap_or(written);
    let folder = target.parent()?.canonicalize().ok()?;
    if folder == Path::new("/") { Some(target) } else { Some(folder) }
}

/// The folders whose Unix sockets the gateway connects to. A rule on a socket itself would not outlast a
/// restart of its server.
fn socket_folders(config: &Config) -> Vec<PathBuf> {
    let mut folders = Vec::from(RESOLVER_SOCKET_FOLDERS.map(PathBuf::from));
    let mut sockets = Vec::from_iter(crate::store::socket_path(config));
    if config.audit.copy == CopyTarget::Syslog {
        sockets.push(config.audit.syslog_socket.clone());
    }
    for socket in sockets {
        let socket = socket.canonicalize().unwrap_or(socket);
        // The nearest that exists, since its server may not have started yet.
        if let Some(folder) = socket.ancestors().skip(1).find_map(|folder| folder.canonicalize().ok()) {
            // systemd removes a folder such as /run/redis, and makes it anew, when it restarts the service.
            let is_runtime_folder = folder.parent() == Some(Path::new("/run"));
            folders.push(if is_runtime_folder { "/run".into() } else { folder });
        }
    }
    folders.retain(|folder| folder.is_dir());
    folders
}

/// A state folder beneath one that only root may enter is mounted at `/tmp`, for this process alone.
fn within_reach(state_dir: PathBuf) -> Result<PathBuf> {
    let open_to_all = |folder: &Path| folder.metadata().is_ok_and(|found| found.mode() & 0o001 != 0);
    if state_dir.ancestors().skip(1).all(open_to_all) {
        return Ok(state_dir);
    }
    let none = None::<&str>;
    unshare(CloneFlags::CLONE_NEWNS).context("cannot reach the state folder through a mount namespace")?;
    nix::mount::mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_SLAVE, none)?;
    let place = PathBuf::from("/tmp");
    mount::attach_tree(&mount::clone_tree(&state_dir, libc::MOUNT_ATTR_NOSUID)?, &place)?;
    Ok(place)
}
