//! Single files into and out of a session.
//!
//! A relative path stays in the work folder and follows no link. The cell's PID 1 opens it, so that works under every
//! policy, and leaves a frozen session frozen. An absolute path is the agent's, and means what it does in the session.

use super::life::FirstInterpreter;
use super::open::{InUse, OpenSession};
use super::service::Sessions;
use super::transfer::{Chunks, Download, Upload, does_not_fit};
use super::tree::{SessionPath, refused};
use crate::agent::CHUNK_BYTES;
use crate::agent::protocol::Request;
use crate::init::{FileOperation, ListedFile};
use crate::job::{Code, MIB, Problem, WorkPath, quoted};
use crate::layers::Caller;
use crate::runner::SessionCell;
use futures_util::stream::{self, StreamExt};
use hyper::body::Bytes;
use nix::errno::Errno;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio_util::io::ReaderStream;
use wire::WORK_FOLDER;

/// Who works on a path.
enum Route {
    Init(WorkPath),
    Agent(SessionPath),
}

impl Sessions {
    fn route(&self, open: &OpenSession, path: &str) -> Result<Route, Problem> {
        let has_agent = self.runner.settings().with_agent.contains(&open.state().record.policy);
        let relative = match path.strip_prefix(WORK_FOLDER).and_then(|rest| rest.strip_prefix('/')) {
            Some(rest) if !has_agent => rest,
            _ if path.starts_with('/') => return Ok(Route::Agent(SessionPath::new("path", path)?)),
            _ => path,
        };
        WorkPath::new(relative).map(Route::Init).map_err(|why| Problem::invalid("path", why))
    }

    pub async fn read_file(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: &str,
    ) -> Result<Download, Problem> {
        let path = match self.route(open, path)? {
            Route::Agent(path) => return self.read_through_agent(caller, open, path).await,
            Route::Init(path) => path,
        };
        let in_use = open.begin_use(false);
        let cell = self.cell_of(caller, open, FirstInterpreter::None).await?;
        let done = cell
            .files(&FileOperation::Read(path.clone()), None)
            .await?
            .map_err(|errno| no_file(&path, errno))?;
        let file = opened(done.file)?;
        let size = file.metadata().map_err(Problem::fault)?.len();
        // A file with holes can be far larger than the disk.
        if size > open.state().record.limits.disk_mb * MIB {
            return Err(Problem::too_large(
                "path",
                format_args!("has {size} bytes, more than the session's limits.disk_mb"),
            ));
        }
        Ok(Download { size: Some(size), chunks: read_while_cell_lasts(file, size, cell, in_use) })
    }

    pub async fn remove_file(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: &str,
    ) -> Result<(), Problem> {
        let path = match self.route(open, path)? {
            Route::Agent(path) => return self.remove(caller, open, path, false).await,
            Route::Init(path) => path,
        };
        let _in_use = open.begin_use(false);
        let cell = self.cell_of(caller, open, FirstInterpreter::None).await?;
        let removed = cell.files(&FileOperation::Remove(path.clone()), None).await?;
        open.note_measures(&cell);
        removed.map(drop).map_err(|errno| no_file(&path, errno))
    }

    /// Every regular file in the work folder, or one more than [`crate::job::MAX_FILES`] of them.
    pub async fn work_files(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
    ) -> Result<Vec<ListedFile>, Problem> {
        let _in_use = open.begin_use(false);
        let cell = self.cell_of(caller, open, FirstInterpreter::None).await?;
        let listing = opened(cell.files(&FileOperation::List, None).await?.map_err(Problem::fault)?.file)?;
        serde_json::from_reader(io::BufReader::new(listing)).map_err(Problem::fault)
    }

    /// The file appears whole or not at all.
    pub async fn write_file(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        path: &str,
        body: Upload,
    ) -> Result<(), Problem> {
        let route = self.route(open, path)?;
        let disk_mb = open.state().record.limits.disk_mb;
        if body.announced_bytes > disk_mb * MIB {
            return Err(does_not_fit("disk_mb", disk_mb));
        }
        let path = match route {
            Route::Agent(path) => {
                let request = Request::Write { path: path.as_str().to_owned() };
                return self
                    .send_to_agent(caller, open, &request, body)
                    .await?
                    .map_err(|refusal| refused(open, &path, refusal));
            }
            Route::Init(path) => path,
        };
        let _in_use = open.begin_use(false);
        let cell = self.cell_of(caller, open, FirstInterpreter::None).await?;
        let mut upload = UploadUnderWay::new(open, &cell);
        let cannot_write = |errno: Errno| match errno {
            Errno::ENOSPC | Errno::EDQUOT => does_not_fit("disk_mb", disk_mb),
            _ => Problem::invalid(
                "path",
                format_args!("{} cannot be written: {}", quoted(path.as_str()), errno.desc()),
            ),
        };
        let file = opened(
            cell.files(&FileOperation::BeginUpload(upload.number), None).await?.map_err(cannot_write)?.file,
        )?;
        tokio::select! {
            copied = self.copy(body, file, &mut upload) => copied?,
            // Its disk cannot be unmounted while a file on it is open.
            _ = cell.ended() => return Err(cut_short()),
        }
        cell.files(&FileOperation::FinishUpload(upload.number, path.clone()), None)
            .await?
            .map_err(cannot_write)?;
        upload.is_finished = true;
        Ok(())
    }

    /// In memory, every byte is charged before it is written.
    async fn copy(
        &self,
        mut body: Upload,
        file: File,
        upload: &mut UploadUnderWay<'_>,
    ) -> Result<(), Problem> {
        let disk_mb = upload.open.state().record.limits.disk_mb;
        let failed = |error: io::Error| match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => does_not_fit("disk_mb", disk_mb),
            _ => Problem::fault(error),
        };
        let mut file = tokio::fs::File::from_std(file);
        self.charge_upload(upload, body.announced_bytes).await?;
        let mut written = 0;
        while let Some(chunk) = body.chunks.next().await.transpose()? {
            written += chunk.len() as u64;
            if written > disk_mb * MIB {
                return Err(does_not_fit("disk_mb", disk_mb));
            }
            self.charge_upload(upload, written).await?;
            file.write_all(&chunk).await.map_err(failed)?;
        }
        file.flush().await.map_err(failed)
    }

    /// Raises the upload's charge to `bytes`.
    async fn charge_upload(&self, upload: &mut UploadUnderWay<'_>, bytes: u64) -> Result<(), Problem> {
        let (open, more) = (upload.open, bytes.saturating_sub(upload.charged_bytes));
        if more == 0 || open.is_on_disk() {
            return Ok(());
        }
        open.memory.check_fits(more)?;
        upload.charged_bytes += more;
        open.state().unfinished_upload_bytes += more;
        open.memory.add_files(self.capacity(), more).await?;
        self.queue.check_host_memory()
    }
}

/// If it is dropped unfinished, as when its client leaves, its file is removed and its charge lifted.
struct UploadUnderWay<'a> {
    open: &'a Arc<OpenSession>,
    cell: &'a Arc<SessionCell>,
    number: u64,
    charged_bytes: u64,
    is_finished: bool,
}

impl<'a> UploadUnderWay<'a> {
    fn new(open: &'a Arc<OpenSession>, cell: &'a Arc<SessionCell>) -> Self {
        let mut state = open.state();
        state.uploads_begun += 1;
        Self { open, cell, number: state.uploads_begun, charged_bytes: 0, is_finished: false }
    }
}

impl Drop for UploadUnderWay<'_> {
    fn drop(&mut self) {
        self.open.state().unfinished_upload_bytes -= self.charged_bytes;
        if self.is_finished {
            return self.open.note_measures(self.cell);
        }
        // Told at once, so that it comes before the client's next request.
        self.cell.tell(&FileOperation::AbandonUpload(self.number));
        let (open, cell) = (self.open.clone(), self.cell.clone());
        tokio::spawn(async move {
            if cell.files(&FileOperation::Measure, None).await.is_ok() {
                open.note_measures(&cell);
            }
        });
    }
}

/// In a task of its own, so that a client which has stopped reading cannot keep the session's disk mounted.
fn read_while_cell_lasts(file: File, size: u64, cell: Arc<SessionCell>, in_use: InUse) -> Chunks {
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        let _in_use = in_use;
        let mut chunks = ReaderStream::with_capacity(tokio::fs::File::from_std(file).take(size), CHUNK_BYTES);
        let pass_on = async {
            while let Some(chunk) = chunks.next().await {
                if sender.send(chunk.map_err(Problem::fault)).await.is_err() {
                    break;
                }
            }
        };
        tokio::select! {
            () = pass_on => {}
            _ = cell.ended() => {}
        }
    });
    let next = async |(mut receiver, left): (mpsc::Receiver<Result<Bytes, Problem>>, u64)| {
        if left == 0 {
            return Ok(None);
        }
        let chunk = receiver.recv().await.ok_or_else(cut_short)??;
        let left = left - chunk.len() as u64;
        Ok(Some((chunk, (receiver, left))))
    };
    stream::try_unfold((receiver, size), next).boxed()
}

fn opened(file: Option<wire::Fd>) -> Result<File, Problem> {
    file.ok_or_else(|| Problem::fault("the cell opened no file"))?.into_owned().map_err(Problem::fault)
}

fn no_file(path: &WorkPath, errno: Errno) -> Problem {
    Problem::new(
        Code::NotFound,
        format!("{} is no regular file of this session: {}", quoted(path.as_str()), errno.desc()),
    )
}

fn cut_short() -> Problem {
    Problem::new(
        Code::Unavailable,
        "the session was paused, or the file changed, during the transfer; send it again",
    )
}
