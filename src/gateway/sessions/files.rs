//! Files into and out of a session's work folder.

use super::cell::Held;
use super::{Open, gone};
use crate::cell::FileOperation;
use crate::gateway::app::App;
use crate::gateway::body::next_chunk;
use crate::job::{Limits, MIB, Problem, WorkPath};
use axum::body::{Body, HttpBody};
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::sync::Arc;

impl App {
    pub async fn open_file(self: &Arc<Self>, open: &Open, path: WorkPath) -> Result<File, Problem> {
        opened(self.once(open, FileOperation::Read, path).await?)
    }

    pub async fn remove_file(self: &Arc<Self>, open: &Open, path: WorkPath) -> Result<(), Problem> {
        self.once(open, FileOperation::Remove, path).await.map(drop)
    }

    /// The file appears whole or not at all.
    pub async fn write_file(
        self: &Arc<Self>,
        open: Arc<Open>,
        path: WorkPath,
        body: Body,
    ) -> Result<(), Problem> {
        let (app, mut cell) = (self.clone(), open.hold().await?);
        tokio::spawn(async move { app.upload(&open, &mut cell, &path, body).await })
            .await
            .map_err(Problem::fault)?
    }

    /// Let it finish, as with [`Self::perform`].
    pub async fn upload(
        &self,
        open: &Open,
        cell: &mut Held,
        path: &WorkPath,
        body: Body,
    ) -> Result<(), Problem> {
        // One cell throughout: its successor would hold only a part of the upload.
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

    /// In a task, so that it finishes.
    async fn once(
        self: &Arc<Self>,
        open: &Open,
        operation: FileOperation,
        path: WorkPath,
    ) -> Result<Option<File>, Problem> {
        let (app, mut cell) = (self.clone(), open.hold().await?);
        tokio::spawn(async move { app.perform(&mut cell, operation, &path).await })
            .await
            .map_err(Problem::fault)?
    }

    /// Dropped half-way, it costs the session its cell.
    pub async fn perform(
        &self,
        cell: &mut Held,
        operation: FileOperation,
        path: &WorkPath,
    ) -> Result<Option<File>, Problem> {
        cell.live(&self.runner, self.session_capacity()).await?.file(operation, path).await
    }

    /// The folder is in memory, so a write does not block, and every byte is charged before it is written.
    async fn copy(
        &self,
        mut body: Body,
        mut file: File,
        cell: &mut Held,
        limits: &Limits,
    ) -> Result<(), Problem> {
        let announced = body.size_hint().lower();
        if announced > limits.disk_mb * MIB {
            return Err(does_not_fit("disk_mb", limits.disk_mb));
        }
        self.charge_upload(cell, announced, limits).await?;
        let mut written = 0;
        while let Some(chunk) = next_chunk(&mut body).await? {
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

    async fn charge_upload(&self, cell: &mut Held, bytes: u64, limits: &Limits) -> Result<(), Problem> {
        let account = cell.account()?;
        if account.held_bytes() + bytes > limits.memory_mb * MIB {
            return Err(does_not_fit("memory_mb", limits.memory_mb));
        }
        account.grow(self.session_capacity(), bytes).await?;
        self.stack.queue.check_host_memory()
    }
}

fn opened(file: Option<File>) -> Result<File, Problem> {
    file.ok_or_else(|| Problem::fault("the cell opened no file"))
}

fn does_not_fit(limit: &str, mb: u64) -> Problem {
    Problem::too_large("body", format_args!("does not fit the session's limits.{limit} of {mb} MiB"))
}
