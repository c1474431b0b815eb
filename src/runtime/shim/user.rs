//! The user that a shim runs as.

use anyhow::{Context, Result};
use caps::{CapSet, Capability};
use nix::unistd::{Gid, Uid, User, geteuid, setgroups, setresgid, setresuid};
use privileged::sys::job::{clear_bounding_set, clear_capabilities};
use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The user `nobody` and its group, which by convention own no file.
const NOBODY: u32 = 65534;

/// Whom root becomes to run a shim.
pub struct ShimUser {
    pub uid: Uid,
    pub gid: Gid,
    /// Replaces the caller's `HOME`.
    pub home: Option<PathBuf>,
    /// The shim belongs to root, so it may look for its settings where root keeps them.
    pub stands_in_for_root: bool,
}

impl ShimUser {
    /// The shim's owner, who gains nothing by changing it, or `nobody` in place of root. `None` if this
    /// process cannot change its user.
    pub fn choose(shim: &Path) -> Result<Option<Self>> {
        if !geteuid().is_root() || is_ordinary_user_mapped_to_root() {
            return Ok(None);
        }
        // Where the shim is a link, the link's owner chooses what runs.
        let mut owner = Uid::from_raw(shim.symlink_metadata()?.uid());
        if owner.is_root() {
            owner = Uid::from_raw(shim.metadata()?.uid());
        }
        let mut user = Self { uid: NOBODY.into(), gid: NOBODY.into(), home: None, stands_in_for_root: true };
        if owner.is_root() {
            return Ok(Some(user));
        }
        user.uid = owner;
        user.stands_in_for_root = false;
        // Files that root unpacked from an archive often have an owner with no account.
        if let Ok(Some(account)) = User::from_uid(owner) {
            user.home = Some(account.dir);
            if account.gid.as_raw() != 0 {
                user.gid = account.gid;
            }
        }
        Ok(Some(user))
    }

    /// Whether a folder's mode lets this user pass through it.
    pub fn may_enter(&self, folder: &Metadata) -> bool {
        let search_bit = if folder.uid() == self.uid.as_raw() {
            libc::S_IXUSR
        } else if folder.gid() == self.gid.as_raw() {
            libc::S_IXGRP
        } else {
            libc::S_IXOTH
        };
        folder.mode() & search_bit != 0
    }
}

/// True in a user namespace such as `unshare --map-root-user` makes, which has no other id to change to.
fn is_ordinary_user_mapped_to_root() -> bool {
    let map = fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    let words: Vec<&str> = map.split_whitespace().collect();
    matches!(words[..], ["0", outside, "1"] if outside != "0")
}

/// Becomes `user`, if there is one, and gives up every capability and every way of gaining one.
pub fn drop_privileges(user: Option<&ShimUser>) -> Result<()> {
    if caps::has_cap(None, CapSet::Effective, Capability::CAP_SETPCAP)? {
        clear_bounding_set()?;
    }
    if let Some(&ShimUser { uid, gid, .. }) = user {
        setgroups(&[]).context("cannot leave the supplementary groups")?;
        setresgid(gid, gid, gid).with_context(|| format!("cannot change to gid {gid}"))?;
        setresuid(uid, uid, uid).with_context(|| format!("cannot change to uid {uid}"))?;
    }
    Ok(clear_capabilities()?)
}
