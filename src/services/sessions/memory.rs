//! One session's part of the sessions' memory [`Budget`].
//!
//! A frozen session is charged for what it holds. Whatever lets it run first gets a [`Grant`], for all that its cell
//! may then grow to.

use super::budget::{Account, Budget, Capacity};
use crate::job::{MIB, Problem};
use std::sync::{Arc, Mutex, MutexGuard};

pub struct Memory {
    limit_bytes: u64,
    cell: Account,
    /// Files in memory that the daemon has written. The kernel charges them to it, and not to the cell's cgroup.
    files: Account,
    state: Mutex<State>,
    /// Locked while a grant waits for room.
    granting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    /// What the cell held when it was last measured.
    measured: u64,
    /// The size of the grants that exist, and how much was wanted for them.
    granted: u64,
    wanted: u64,
    grants: usize,
    lasting_grants: usize,
}

/// All of a session's grants are for the same bytes.
pub struct Grant {
    memory: Arc<Memory>,
    is_lasting: bool,
}

impl Memory {
    pub fn new(budget: &Arc<Budget>, tenant: &str, limit_mb: u64) -> Arc<Self> {
        Arc::new(Self {
            limit_bytes: limit_mb * MIB,
            cell: budget.account(tenant),
            files: budget.account(tenant),
            state: Mutex::default(),
            granting: Default::default(),
        })
    }

    /// For a run, or the start of an interpreter. Other sessions' grants wait for it, if it is in their way.
    pub async fn grant(self: &Arc<Self>, capacity: Capacity, most_bytes: u64) -> Result<Grant, Problem> {
        self.grant_as(capacity, most_bytes, false).await
    }

    /// For a session that stays awake. It may never end, so it counts as held, and nothing waits for it.
    pub async fn lasting_grant(self: &Arc<Self>, capacity: Capacity) -> Result<Grant, Problem> {
        self.grant_as(capacity, u64::MAX, true).await
    }

    async fn grant_as(
        self: &Arc<Self>,
        capacity: Capacity,
        most_bytes: u64,
        is_lasting: bool,
    ) -> Result<Grant, Problem> {
        let _granting = self.granting.lock().await;
        let wanted = most_bytes.min(self.room_for_cell());
        // Counted first, so that the grants that exist cannot end and settle while this one waits.
        let mut grant = Grant { memory: self.clone(), is_lasting: false };
        let is_enough = {
            let mut state = self.state();
            state.grants += 1;
            state.grants > 1 && state.wanted >= wanted
        };
        if !is_enough {
            let granted = self.cell.reserve(capacity, wanted).await?;
            let mut state = self.state();
            state.granted = granted;
            state.wanted = wanted;
        }
        let mut state = self.state();
        if is_lasting {
            grant.is_lasting = true;
            state.lasting_grants += 1;
        }
        self.charge(&state);
        drop(state);
        Ok(grant)
    }

    pub fn note_cell(&self, measured: u64) {
        let mut state = self.state();
        state.measured = measured;
        if state.grants == 0 {
            self.charge(&state);
        }
    }

    /// Fails if `bytes` more would not fit the session's own limit.
    pub fn check_fits(&self, bytes: u64) -> Result<(), Problem> {
        if bytes > self.unused_bytes() {
            return Err(super::transfer::does_not_fit("memory_mb", self.limit_bytes / MIB));
        }
        Ok(())
    }

    /// Charges for `bytes` that the daemon is about to write.
    pub async fn add_files(&self, capacity: Capacity, bytes: u64) -> Result<(), Problem> {
        self.files.grow(capacity, bytes).await
    }

    /// Nothing tells when the code removes such a file, but no more can be left than its folders hold.
    pub fn limit_files_to(&self, bytes: u64) {
        self.files.settle(self.files.held_bytes().min(bytes));
    }

    /// The cell has ended, and has left a snapshot of this size.
    pub fn keep_only_files(&self, bytes: u64) {
        self.files.settle(bytes);
        self.note_cell(0);
    }

    pub fn held_bytes(&self) -> u64 {
        self.state().measured + self.files.held_bytes()
    }

    /// What is left of the session's own limit.
    pub fn unused_bytes(&self) -> u64 {
        self.limit_bytes.saturating_sub(self.held_bytes())
    }

    fn room_for_cell(&self) -> u64 {
        self.limit_bytes.saturating_sub(self.files.held_bytes())
    }

    fn charge(&self, state: &State) {
        if state.lasting_grants > 0 {
            self.cell.settle(state.granted.max(state.measured));
        } else if state.grants > 0 {
            self.cell.settle_within(state.measured, state.granted);
        } else {
            self.cell.settle(state.measured);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }
}

impl Grant {
    /// What the cell may grow to now.
    pub fn bytes(&self) -> u64 {
        self.memory.state().granted.min(self.memory.room_for_cell())
    }

    /// If its tenant's share left less than the session's own limit: how many MiB, its files included.
    pub fn cut_to_mb(&self) -> Option<u64> {
        let state = self.memory.state();
        if state.granted < state.wanted {
            Some((state.granted + self.memory.files.held_bytes()) / MIB)
        } else {
            None
        }
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        let mut state = self.memory.state();
        state.grants -= 1;
        state.lasting_grants -= usize::from(self.is_lasting);
        if state.grants == 0 {
            state.granted = 0;
            state.wanted = 0;
        }
        self.memory.charge(&state);
    }
}
