//! A session's cells: starting one, ending one, and carrying the files from each to the next.

use super::disks::{HostDisk, host_is_full};
use super::open::{Life, Loss, OpenSession};
use super::record::{SessionRecord, now_ms};
use super::service::{CATEGORY, Sessions};
use crate::disk::DiskKind;
use crate::init::FileOperation;
use crate::job::{Code, InputFile, Job, MIB, Problem};
use crate::layers::Caller;
use crate::runner::{CellStart, EgressProxy, SessionCell};
use nix::errno::Errno;
use std::io::{self, Seek};
use std::path::PathBuf;
use std::sync::Arc;
use wire::Cause;

/// The most that an interpreter may take as it starts, beside the session's files.
const START_BYTES: u64 = 256 * MIB;
/// Stands in `isolation.missing` for a disk whose size nothing enforces.
const NO_DISK_LIMIT: &str = "disk_limit";
pub(super) const PAUSED: &str = "The session was paused";

/// What a new cell gets, beside what the session's last cell left.
pub(super) enum Contents {
    Files(Vec<InputFile>),
    CopyOf(Arc<SessionCell>),
}

/// Which interpreter starts with a new cell. Only that one can come from a template.
#[derive(Clone, Copy)]
pub(super) enum FirstInterpreter<'a> {
    None,
    /// That of the session's own language.
    Default,
    Of(&'a str),
}

impl Sessions {
    /// Ends its processes, and keeps its files.
    pub async fn pause(self: &Arc<Self>, caller: &Caller, open: &Arc<OpenSession>) -> Result<(), Problem> {
        self.admitter.admit(caller, CATEGORY).await?;
        let (sessions, open) = (self.clone(), open.clone());
        self.to_the_end(async move { sessions.pause_for(&open, &mut *open.life.lock().await, PAUSED).await })
            .await
    }

    pub async fn resume(self: &Arc<Self>, caller: &Caller, open: &Arc<OpenSession>) -> Result<(), Problem> {
        self.admitter.admit(caller, CATEGORY).await?;
        let _in_use = open.begin_use(false);
        self.cell_of(caller, open, FirstInterpreter::None).await.map(drop)
    }

    pub(super) async fn pause_for(
        &self,
        open: &OpenSession,
        life: &mut Life,
        cause: &'static str,
    ) -> Result<(), Problem> {
        if open.closing.is_cancelled() {
            return Err(self.closed(open));
        } else if open.state().record.is_fully_paused() {
            return Ok(());
        }
        self.bury_cell(open, life, Some(cause)).await;
        let record = SessionRecord { paused_at: Some(now_ms()), deadline_at: None, ..open.record() };
        // The next daemon takes the session for paused in any case, so a full disk need not prevent this.
        if let Err(problem) = self.save(open, record.clone()).await {
            tracing::warn!(session = open.id, "{problem}");
            open.state().record = record;
        }
        self.record_step(open, "paused");
        Ok(())
    }

    /// The session's cell. If it has none, this starts one, and so resumes a paused session.
    pub(super) async fn cell_of(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        first: FirstInterpreter<'_>,
    ) -> Result<Arc<SessionCell>, Problem> {
        {
            // Not while it is being paused or deleted, which a request must come before or after.
            let life = open.life.lock().await;
            if let Some(cell) =
                open.cell().filter(|cell| !cell.is_ending() && !self.has_stale_volumes(open, &life))
            {
                return Ok(cell);
            }
        }
        let (sessions, caller, open) = (self.clone(), caller.clone(), open.clone());
        let language =
            if let FirstInterpreter::Of(language) = first { Some(language.to_owned()) } else { None };
        self.to_the_end(async move {
            let first = language.as_deref().map_or(FirstInterpreter::None, FirstInterpreter::Of);
            sessions.restart(&caller, &open, first).await
        })
        .await
    }

    async fn restart(
        &self,
        caller: &Caller,
        open: &OpenSession,
        first: FirstInterpreter<'_>,
    ) -> Result<Arc<SessionCell>, Problem> {
        let mut life = open.life.lock().await;
        match open.cell() {
            _ if open.closing.is_cancelled() => return Err(self.closed(open)),
            Some(_) if self.has_stale_volumes(open, &life) => {
                self.bury_cell(open, &mut life, Some("The operator changed one of the session's volumes"))
                    .await
            }
            Some(cell) if !cell.is_ending() => return Ok(cell),
            _ => self.bury_cell(open, &mut life, None).await,
        }
        if caller.has_only_token && !open.may_be_woken() {
            return Err(Problem::new(
                Code::Conflict,
                "the session has been paused; its owner must resume it",
            ));
        }
        let record = open.record();
        self.runner.check_session(&mut record.job())?;
        self.check_still_allowed(caller, &record.job(), record.disk.is_some())?;
        self.check_host_disk(open)?;
        open.proxy.replace(self.proxy_for(caller, &record.job())?);
        let cell = self.start_cell(caller, open, &mut life, Contents::Files(Vec::new()), first).await?;
        if record.paused_at.is_some() {
            if let Err(problem) = self.save(open, record.resumed(&caller.config.sessions)).await {
                self.bury_cell(open, &mut life, Some(PAUSED)).await;
                return Err(problem);
            }
            self.record_step(open, "resumed");
        }
        Ok(cell)
    }

    /// A mount cannot be changed in a live cell.
    fn has_stale_volumes(&self, open: &OpenSession, life: &Life) -> bool {
        !life.volumes.is_empty() && life.volumes != self.present_volumes(&open.record())
    }

    fn present_volumes(&self, record: &SessionRecord) -> Vec<(PathBuf, bool)> {
        let config = self.snapshot.get().config.clone();
        let named = record
            .volumes
            .iter()
            .filter_map(|name| config.volumes.iter().find(|volume| volume.name() == name));
        named.map(|volume| (volume.path.clone(), volume.writable)).collect()
    }

    pub(super) fn check_host_disk(&self, open: &OpenSession) -> Result<(), Problem> {
        let reserve_mb = self.snapshot.get().config.sessions.disk_reserve_mb;
        if open.is_on_disk() && HostDisk::of(self.records.state_dir())?.is_too_full(reserve_mb) {
            return Err(host_is_full());
        }
        Ok(())
    }

    pub(super) async fn start_cell(
        &self,
        caller: &Caller,
        open: &OpenSession,
        life: &mut Life,
        contents: Contents,
        first: FirstInterpreter<'_>,
    ) -> Result<Arc<SessionCell>, Problem> {
        // The request may have arrived before the reload that shut its tenant out.
        self.snapshot.get().require_caller(&open.tenant)?;
        let (record, capacity) = (open.record(), self.capacity());
        let account = self.budget.take_cell(capacity, caller.tenant.name())?;
        let (files, source) = match contents {
            Contents::Files(files) => (files, None),
            Contents::CopyOf(source) => (Vec::new(), Some(source)),
        };
        if record.disk.is_none() {
            let mut bytes = files.iter().map(|file| file.content.len() as u64).sum();
            if let Some(source) = &source {
                source.files(&FileOperation::Measure, None).await?.map_err(Problem::fault)?;
                bytes = source.disk().unwrap_or_default().used_bytes;
            }
            if bytes > 0 {
                open.memory.add_files(capacity, bytes).await?;
            }
        }
        let grant = open.memory.grant(capacity, START_BYTES).await?;
        let mut job = Job { files, ..record.job() };
        if let FirstInterpreter::Of(language) = first {
            language.clone_into(&mut job.language);
        }
        let proxy: Arc<dyn EgressProxy> = open.proxy.clone();
        let start = || CellStart {
            job: &job,
            starts_interpreter: !matches!(first, FirstInterpreter::None),
            tenant: &open.tenant,
            proxy: if self.runner.settings().has_net_namespaces() { Some(proxy.clone()) } else { None },
            sockets: crate::egress::sockets_of(&open.tenant),
            disk: record.disk.map(|_| &*open.id),
            // A session whose files fill its limit can still start, and remove some.
            memory_bytes: if grant.cut_to_mb().is_some() { grant.bytes() } else { START_BYTES },
        };
        life.volumes = self.present_volumes(&record);
        let mut cell = self.runner.open_session(start()).await?;
        if let Some(source) = source {
            copy_files(&source, &cell).await?;
            if record.disk.is_some() && self.runner.settings().is_image(job.root()) {
                // The files went into the upper layer of an overlay, which sees them only when it is mounted again.
                cell.stop();
                cell.ended().await;
                cell = self.runner.open_session(start()).await?;
            }
        } else if let Some(snapshot) = &mut life.snapshot {
            let from_start =
                snapshot.rewind().and_then(|()| snapshot.try_clone()).map_err(Problem::shortage)?;
            if cell.files(&FileOperation::Restore, Some(from_start.into())).await?.is_err()
                && let Some(loss) = &mut open.state().unreported_loss
            {
                loss.has_all_files = false;
            }
        }
        if record.disk == Some(DiskKind::Folder) {
            cell.isolation.missing.push(NO_DISK_LIMIT.to_owned());
        }
        let cell = Arc::new(cell);
        life.snapshot = None;
        life.cell_account = Some(account);
        life.cell_time = Some(self.tally.time_session(&open.tenant));
        open.note_measures(&cell);
        open.state().cell = Some(cell.clone());
        open.changed.notify_one();
        Ok(cell)
    }

    /// As [`Self::bury_cell`], unless someone else has done that to `cell` first.
    pub(super) async fn bury_if_current(
        &self,
        open: &OpenSession,
        cell: &Arc<SessionCell>,
        cause: Option<&'static str>,
    ) {
        let mut life = open.life.lock().await;
        if open.cell().is_some_and(|current| Arc::ptr_eq(&current, cell)) {
            self.bury_cell(open, &mut life, cause).await;
        }
    }

    /// Ends the session's cell, if it has one, and takes over its files. `cause` is why, if it has not ended by itself.
    pub(super) async fn bury_cell(&self, open: &OpenSession, life: &mut Life, cause: Option<&'static str>) {
        let Some(cell) = open.cell() else { return };
        let lost_processes = cell.agent().map(|agent| agent.running_processes()).unwrap_or_default();
        cell.stop();
        let ending = cell.ended().await;
        let mut has_all_files = true;
        if !open.is_on_disk() {
            life.snapshot = cell.remains().ok();
            let bytes =
                life.snapshot.as_ref().and_then(|file| file.metadata().ok()).map_or(0, |found| found.len());
            has_all_files = bytes > 0 && ending.as_ref().is_ok_and(|outcome| !outcome.files_truncated);
            open.memory.keep_only_files(bytes);
        }
        open.memory.note_cell(0);
        life.cell_account = None;
        life.cell_time = None;
        let own_cause = match ending.as_ref().map(|outcome| outcome.cause) {
            Ok(Some(Cause::MemoryLimit)) => "The session ran out of memory",
            Ok(Some(Cause::Violation(_))) => "A process made a system call that the session's policy forbids",
            Ok(Some(Cause::Timeout | Cause::CpuLimit)) => "The session passed a limit on its time",
            _ => cell.fault().unwrap_or("The session's main process ended"),
        };
        if cause.is_none() && !open.closing.is_cancelled() {
            tracing::warn!(session = open.id, cause = own_cause, "a session lost its cell");
        }
        self.charge_spent(open, &cell, true).await;
        let mut state = open.state();
        // A loss of files is still to be told, whatever has happened since.
        has_all_files &= state.unreported_loss.as_ref().is_none_or(|earlier| earlier.has_all_files);
        state.unreported_loss = Some(Loss { cause: cause.unwrap_or(own_cause), has_all_files });
        state.has_unannounced_loss = true;
        state.lost_processes = lost_processes;
        state.cell = None;
        open.changed.notify_one();
    }
}

/// From one cell's PID 1 straight to the other's.
async fn copy_files(source: &SessionCell, target: &SessionCell) -> Result<(), Problem> {
    let (reader, writer) = io::pipe().map_err(Problem::shortage)?;
    let (saved, restored) = tokio::join!(
        source.files(&FileOperation::Save, Some(writer.into())),
        target.files(&FileOperation::Restore, Some(reader.into()))
    );
    match (saved?, restored?) {
        (Ok(done), Ok(_)) if !done.is_partial => Ok(()),
        (Ok(_), Ok(_)) => Err(Problem::new(
            Code::Conflict,
            "a fork cannot copy folders more than 1,000 deep, or so many hard links with such long paths",
        )),
        (_, Err(Errno::ENOSPC)) => Err(Problem::new(
            Code::DiskFull,
            "the session's disk is too full to be copied; remove some files",
        )),
        (Err(errno), _) | (_, Err(errno)) => {
            Err(Problem::fault(format_args!("cannot copy the session's files: {}", errno.desc())))
        }
    }
}
