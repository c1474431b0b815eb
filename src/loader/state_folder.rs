//! The state folder, and the user whom the gateway and that folder belong to.

use super::state_files;
use crate::config::{Config, Server};
use crate::host::gateway_id;
use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{Mode, fstat};
use nix::unistd::{User, fchownat};
use std::ffi::OsString;
use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

const PACKAGED_USER: &str = "cordon";

pub struct StateFolder {
    pub path: PathBuf,
    /// Keeps other daemons out for as long as it is open.
    pub lock: File,
}

/// The uid and gid that the gateway takes. `None` when the daemon is not root.
pub fn gateway_user(server: &Server) -> Result<Option<(u32, u32)>> {
    let Some(spare) = gateway_id() else { return Ok(None) };
    match (User::from_name(server.user.as_deref().unwrap_or(PACKAGED_USER))?, &server.user) {
        (Some(user), _) if user.uid.is_root() => bail!("[server] user: the gateway cannot run as root"),
        (Some(user), _) => Ok(Some((user.uid.as_raw(), user.gid.as_raw()))),
        (None, Some(name)) => bail!("[server] user: this host has no user named {name:?}"),
        (None, None) => Ok(Some((spare, spare))),
    }
}

/// Fails if `[server] user` would keep a daemon from starting. A daemon that is not root ignores that setting, so
/// there an unknown user gives only a warning.
pub fn check_user(server: &Server) -> Result<Option<String>> {
    gateway_user(server)?;
    match &server.user {
        Some(name) if !matches!(User::from_name(name), Ok(Some(_))) => Ok(Some(format!(
            "[server] user: this host has no user named {name:?}, so a root daemon would not start"
        ))),
        _ => Ok(None),
    }
}

/// The files, folders and links in the state folder that lead to something that the loader obeys.
fn trusted_within(config: &Config) -> Result<Vec<PathBuf>> {
    let real = |path: &Path| path.canonicalize().unwrap_or(path.to_owned());
    let (state, mut found) = (real(&std::path::absolute(config.server.state_dir()?)?), Vec::new());
    for path in config.trusted_paths().map(std::path::absolute) {
        let path = path?;
        for way in path.ancestors().flat_map(|way| [way.to_owned(), real(way)]) {
            let entries =
                way.ancestors().filter_map(|step| Some(real(step.parent()?).join(step.file_name()?)));
            found.extend(entries.filter(|entry| entry.starts_with(&state) && *entry != state));
        }
        ensure!(
            real(&path) != state,
            "{} is the state folder, where the gateway could replace it; give it one of its own",
            path.display()
        );
    }
    Ok(found)
}

/// Fails if the gateway could replace something that the loader obeys.
pub fn check_apart(config: &Config, gateway: Option<(u32, u32)>) -> Result<()> {
    let state = config.server.state_dir()?;
    for entry in trusted_within(config)? {
        let is_safe = |(uid, gid): (u32, u32)| {
            let (folder, found) = (state.metadata().ok()?, entry.symlink_metadata().ok()?);
            let writers = if found.is_symlink() {
                0
            } else if found.gid() == gid {
                0o022
            } else {
                0o002
            };
            Some(
                folder.uid() != uid
                    && folder.mode() & libc::S_ISVTX != 0
                    && found.uid() != uid
                    && found.mode() & writers == 0,
            )
        };
        ensure!(
            gateway.and_then(is_safe) == Some(true),
            "{} is in the state folder, where the gateway could replace it; move it, or choose another --state-dir",
            entry.display()
        );
    }
    Ok(())
}

impl StateFolder {
    pub fn open(config: &Config, owner: Option<(u32, u32)>) -> Result<Self> {
        let path = config.server.state_dir()?;
        Self::prepare(config, &path, owner, &trusted_within(config)?)
            .with_context(|| format!("cannot use {} as the state folder", path.display()))
    }

    fn prepare(config: &Config, path: &Path, owner: Option<(u32, u32)>, trusted: &[PathBuf]) -> Result<Self> {
        path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let path = path.canonicalize()?;
        let folder = File::open(&path)?;
        ensure!(folder.try_lock().is_ok(), "another daemon uses it; give each its own --state-dir");
        let own_files = state_files::own_files(&path, config, trusted)?;
        if let Some(owner) = owner {
            hand_over(&folder, &own_files, owner, trusted)?;
        }
        Ok(Self { path, lock: folder })
    }
}

/// A folder that also holds `trusted` files stays root's, and sticky, so the gateway can touch only its own.
fn hand_over(
    folder: &File,
    own_files: &[OsString],
    (uid, gid): (u32, u32),
    trusted: &[PathBuf],
) -> Result<()> {
    let found = folder.metadata()?;
    // In a folder such as /tmp, anyone could have planted the files that make it look like cordon's.
    let shared = found.mode() & libc::S_ISVTX != 0;
    ensure!(
        found.uid() == uid || found.gid() == gid || !shared,
        "the gateway's user would come to own it; name a folder of its own"
    );
    std::os::unix::fs::fchown(folder, Some(if trusted.is_empty() { uid } else { 0 }), Some(gid))?;
    if !trusted.is_empty() {
        folder.set_permissions(PermissionsExt::from_mode(0o1770))?;
    }
    // After a restore from a backup, say. The gateway could have left links here, so none is followed.
    for name in own_files {
        let file = openat(
            folder,
            name.as_os_str(),
            OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC,
            Mode::empty(),
        )?;
        let stat = fstat(&file)?;
        if stat.st_mode & libc::S_IFMT == libc::S_IFREG && stat.st_nlink == 1 {
            fchownat(&file, "", Some(uid.into()), Some(gid.into()), AtFlags::AT_EMPTY_PATH)?;
        }
    }
    Ok(())
}
