//! Files into and out of a session's work folder.

use super::cell::CellGuard;
use super::open::{OpenSession, gone};
use super::service::Sessions;
use crate::init::FileOperation;
use crate::job::{Limits, MIB, Problem, WorkPath};
use futures_util::stream::{self, BoxStream, StreamExt};
use hyper::body::Bytes;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::sync::Arc;

/// The content of a file to write, which may still be arriving.
pub struct Upload {
    /// The size that the client stated, or 0.
    pub announced_bytes: u64,
    pub chunks: BoxStream<'static, Result<Bytes, Problem>>,
}

impl From<Vec<u8>> for Upload {
    fn from(content: Vec<u8>) -> Self {
        Self { announced_bytes: content.len() as u64, chunks: stream::iter([Ok(content.into())]).boxed() }
    }
}

impl Sessions {
    pub async fn open_file(self: &Arc<Self>, open: &OpenSession, path: WorkPath) -> Result<File, Problem> {
        opened(self.perform_to_end(open, FileOperation::Read, path).await?)
    }

    pub async fn remove_file(self: &Arc<Self>, open: &OpenSession, path: WorkPath) -> Result<(), Problem> {
        self.perform_to_end(open, FileOperation::Remove, path).await.map(drop)
    }

    /// The file appears whole or not at all.
    pub async fn write_file(
        self: &Arc<Self>,
        open: Arc<OpenSession>,
        path: WorkPath,
        body: Upload,
    ) -> Result<(), Problem> {
        let sessions = self.clone();
        let mut cell = open.hold().await?;
        tokio::spawn(async move { sessions.upload(&open, &mut cell, &path, body).await })
            .await
            .map_err(Problem::fault)?
    }

    /// Not cancel-safe: dropping this future leaves the upload half done.
    pub async fn upload(
        &self,
        open: &OpenSession,
        cell: &mut CellGuard,
        path: &WorkPath,
        body: Upload,
    ) -> Result<(), Problem> {
        // The upload must finish in the cell that it began in. A restarted cell would hold only a part of it.
        let file = opened(self.perform(cell, FileOperation::BeginUpload, path).await?)?;
        let copied = open.closing.run_until_cancelled(self.copy(body, file, cell, &open.job.limits)).await;
        let mut outcome = copied.unwrap_or_else(|| Err(gone(&open.id)));
        if outcome.is_ok() {
            outcome = cell.current()?.file(FileOperation::FinishUpload, path).await.map(drop);
        }
        if outcome.is_err() {
            let _ = self.perform(cell, FileOperation::AbandonUpload, path).await;
        }
        outcome
    }

    /// Runs [`Self::perform`] in a task of its own, so that a client which leaves does not cancel it.
    async fn perform_to_end(
        self: &Arc<Self>,
        open: &OpenSession,
        operation: FileOperation,
        path: WorkPath,
    ) -> Result<Option<File>, Problem> {
        let sessions = self.clone();
        let mut cell = open.hold().await?;
        tokio::spawn(async move { sessions.perform(&mut cell, operation, &path).await })
            .await
            .map_err(Problem::fault)?
    }

    /// Not cancel-safe: dropping this future ends the session's cell.
    pub async fn perform(
        &self,
        cell: &mut CellGuard,
        operation: FileOperation,
        path: &WorkPath,
    ) -> Result<Option<File>, Problem> {
        cell.ensure_started(&self.runner, self.capacity()).await?.file(operation, path).await
    }

    /// The folder is in memory, so a write does not block, and every byte is charged before it is written.
    async fn copy(
        &self,
        mut body: Upload,
        mut file: File,
        cell: &mut CellGuard,
        limits: &Limits,
    ) -> Result<(), Problem> {
        let announced = body.announced_bytes;
        if announced > limits.disk_mb * MIB {
            return Err(does_not_fit("disk_mb", limits.disk_mb));
        }
        self.charge_upload(cell, announced, limits).await?;
        let mut written = 0;
        while let Some(chunk) = body.chunks.next().await.transpose()? {
            let charged = announced.max(written);
            written += chunk.len() as u64;
            if written > charged {
                self.charge_upload(cell, written - charged, limits).await?;
            }
            match file.write_all(&chunk) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::StorageFull => {
                    return Err(does_not_fit("disk_mb", limits.disk_mb));
                }
                Err(error) => return Err(Problem::fault(error)),
            }
        }
        cell.current()?.add_uploaded(written);
        Ok(())
    }

    async fn charge_upload(&self, cell: &mut CellGuard, bytes: u64, limits: &Limits) -> Result<(), Problem> {
        let account = cell.account()?;
        if account.held_bytes() + bytes > limits.memory_mb * MIB {
            return Err(does_not_fit("memory_mb", limits.memory_mb));
        }
        account.grow(self.capacity(), bytes).await?;
        self.queue.check_host_memory()
    }
}

fn opened(file: Option<File>) -> Result<File, Problem> {
    file.ok_or_else(|| Problem::fault("the cell opened no file"))
}

fn does_not_fit(limit: &str, mb: u64) -> Problem {
    Problem::too_large("body", format_args!("does not fit the session's limits.{limit} of {mb} MiB"))
}
