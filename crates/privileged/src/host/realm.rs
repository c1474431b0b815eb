//! The realm: one user namespace above every cell, holding only the host ids that cells may have.
//!
//! Cells are built with capabilities in the realm, which mean nothing on the host. The realm owns each
//! cell's other namespaces, so the job's own user namespace, beneath it, has no power over them.

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};
use nix::unistd::{Gid, Uid, setgroups, setresgid, setresuid};
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use wire::Fd;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Identity {
    pub uid: u32,
    pub gid: u32,
}

impl Identity {
    /// Inside the realm this keeps capabilities, since the host's root is not the realm's.
    pub fn assume(self) -> Result<()> {
        let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
        setresgid(gid, gid, gid).context("cannot change group")?;
        setresuid(uid, uid, uid).context("cannot change user")
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Realm {
    pub namespace: Fd,
    /// Owns the cells' root folder.
    pub owner: Identity,
    /// Each is one cell's uid and gid. An ordinary user has none, and its cells all have the owner's.
    pub cell_ids: Range<u32>,
}

impl Realm {
    /// Moves this process into the realm, where it has every capability and on the host none.
    pub fn enter(&self) -> Result<()> {
        if !self.cell_ids.is_empty() {
            setgroups(&[]).context("cannot leave root's groups")?;
        }
        setns(&self.namespace, CloneFlags::CLONE_NEWUSER).context("cannot enter the user namespace")
    }
}

/// Longest unused first.
pub(super) type FreeIds = Rc<RefCell<VecDeque<u32>>>;

/// An identity that no other live cell has, until this is dropped.
pub struct Lease {
    pub identity: Identity,
    free: Option<FreeIds>,
}

impl Lease {
    pub(super) fn take(realm: &Realm, free: &FreeIds) -> Option<Self> {
        if realm.cell_ids.is_empty() {
            return Some(Self { identity: realm.owner, free: None });
        }
        let id = free.borrow_mut().pop_front()?;
        Some(Self { identity: Identity { uid: id, gid: id }, free: Some(free.clone()) })
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(free) = &self.free {
            free.borrow_mut().push_back(self.identity.uid);
        }
    }
}
