//! A session's cell. If it dies, the next use starts another with the files that it left.

use super::budget::{Account, Capacity};
use crate::job::{Job, MIB, Problem};
use crate::runner::{EgressProxy, Runner, Session};
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use tokio::sync::OwnedMutexGuard;
use tokio::time::Instant;

/// The most that an interpreter may take as it starts, beside the session's files.
const START_BYTES: u64 = 256 * MIB;

pub struct SessionCell {
    /// While no cell is running, its `files` are those for the next cell.
    job: Job,
    tenant: String,
    proxy: Option<Arc<dyn EgressProxy>>,
    session: Option<Session>,
    /// `None` once the session is closed.
    account: Option<Account>,
    /// The variables were lost, and no result has said so yet.
    pub unreported_loss: bool,
    pub last_used: Instant,
}

impl SessionCell {
    pub fn new(job: Job, tenant: &str, proxy: Option<Arc<dyn EgressProxy>>, account: Account) -> Self {
        let account = Some(account);
        Self {
            job,
            tenant: tenant.to_owned(),
            proxy,
            session: None,
            account,
            unreported_loss: false,
            last_used: Instant::now(),
        }
    }

    /// Starts an interpreter if there is none. Do not call it while memory is reserved for a run.
    pub async fn ensure_started(
        &mut self,
        runner: &Runner,
        capacity: Capacity,
    ) -> Result<&mut Session, Problem> {
        self.unreported_loss |= self.recover_files();
        if self.session.is_none() {
            let files = self.held_bytes();
            let wanted = files + START_BYTES.min(self.job.limits.memory_mb * MIB);
            self.account()?.settle(files);
            let granted = self.account()?.reserve(capacity, wanted).await?;
            let started = self.start(runner, granted.saturating_sub(files)).await.map(drop);
            self.settle();
            started?;
        }
        self.current()
    }

    /// Reserves all that the session may grow to in its next run, and gives that size in bytes.
    pub async fn reserve_for_run(&mut self, capacity: Capacity) -> Result<u64, Problem> {
        self.unreported_loss |= self.recover_files();
        self.settle();
        let wanted = self.job.limits.memory_mb * MIB;
        self.account()?.reserve(capacity, wanted).await
    }

    /// As [`Self::ensure_started`], within the `granted` bytes of [`Self::reserve_for_run`].
    pub async fn ensure_started_for_run(
        &mut self,
        runner: &Runner,
        granted: u64,
    ) -> Result<&mut Session, Problem> {
        self.unreported_loss |= self.recover_files();
        if self.session.is_none() {
            self.start(runner, granted).await?;
        }
        self.current()
    }

    /// The interpreter that [`Self::ensure_started`] last gave, even if it has died since.
    pub fn current(&mut self) -> Result<&mut Session, Problem> {
        self.session.as_mut().ok_or_else(|| Problem::fault("the session has no cell"))
    }

    pub fn account(&mut self) -> Result<&mut Account, Problem> {
        self.account.as_mut().ok_or_else(|| Problem::fault("the session is closed"))
    }

    /// If the cell has ended, keeps its files for the next one and returns true.
    pub fn recover_files(&mut self) -> bool {
        let Some(ended) = self.session.take_if(Session::has_ended) else { return false };
        self.job.files = ended.into_files();
        true
    }

    pub fn close(&mut self) {
        self.session = None;
        self.job.files = Vec::new();
        self.account = None;
    }

    async fn start(&mut self, runner: &Runner, memory_bytes: u64) -> Result<(), Problem> {
        self.session =
            Some(runner.open_session(&self.job, &self.tenant, self.proxy.clone(), memory_bytes).await?);
        self.job.files = Vec::new();
        Ok(())
    }

    fn held_bytes(&self) -> u64 {
        match &self.session {
            Some(session) => session.held_bytes(),
            None => self.job.files.iter().map(|file| file.content.len() as u64).sum(),
        }
    }

    fn settle(&mut self) {
        let held = self.held_bytes();
        if let Some(account) = &mut self.account {
            account.settle(held);
        }
    }
}

/// The cell, held for one use. When this is dropped the session is idle, and is charged for what it holds.
pub struct CellGuard(pub(super) OwnedMutexGuard<SessionCell>);

impl Deref for CellGuard {
    type Target = SessionCell;

    fn deref(&self) -> &SessionCell {
        &self.0
    }
}

impl DerefMut for CellGuard {
    fn deref_mut(&mut self) -> &mut SessionCell {
        &mut self.0
    }
}

impl Drop for CellGuard {
    fn drop(&mut self) {
        self.0.last_used = Instant::now();
        self.0.settle();
    }
}
