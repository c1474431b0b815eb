//! What PID 1 does for a session: it answers the gateway's requests about files, and signals the session's processes.

use super::collect::{self, Baseline};
use super::files::{Done, FileOperation, FileReply, FileRequest};
use super::snapshot::{self, Afterwards};
use super::workspace::{self, disk_usage};
use crate::job::WorkPath;
use anyhow::Result;
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::sys::stat::{Mode, fchmod, fstat};
use nix::unistd::Pid;
use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use wire::Fd;
use wire::channel::{Channel, unpack};

pub struct Session {
    /// Holds all of the writable folders.
    storage: OwnedFd,
    /// The work folder, as a part of `storage`.
    work: OwnedFd,
    disk_mb: u64,
    /// The main process, if that is an agent.
    agent: Option<Pid>,
    baseline: Baseline,
    is_frozen: bool,
    saves_last: bool,
}

impl Session {
    pub fn new(
        storage: OwnedFd,
        work: &OwnedFd,
        disk_mb: u64,
        agent: Option<Pid>,
        saves_last: bool,
    ) -> Result<Self> {
        // On a disk, the session's code may have closed the folder, and a crash may have cut an upload short.
        fchmod(work, Mode::from_bits_truncate(0o755))?;
        workspace::remove_uploads(&storage)?;
        let work = workspace::work_folder_in(&storage)?;
        let baseline = Baseline::Seen(Default::default());
        Ok(Self { storage, work, disk_mb, agent, baseline, is_frozen: false, saves_last })
    }

    /// An agent knows which processes belong to the run. Without one, they all do.
    pub fn interrupt_run(&self) {
        signal(self.agent, Signal::SIGINT);
    }

    pub fn kill_run(&self) {
        signal(self.agent, if self.agent.is_some() { crate::agent::KILL_RUN } else { Signal::SIGKILL });
    }

    pub fn set_frozen(&mut self, is_frozen: bool) {
        self.is_frozen = is_frozen;
        signal(None, if is_frozen { Signal::SIGSTOP } else { Signal::SIGCONT });
    }

    /// Once every process is dead. Gives whether nothing was left out.
    pub fn save_last(&self, output: &File) -> bool {
        !self.saves_last
            || snapshot::save(&self.storage, output, Afterwards::Remove, self.disk_mb).unwrap_or(false)
    }

    pub fn answer(&mut self, channel: Channel) -> Result<()> {
        let FileRequest { operation, file } = channel.try_receive()?;
        let result = self.perform(unpack(&operation)?, file).map_err(|error| errno_of(&error) as i32);
        // The gateway may have stopped waiting.
        let _ = channel.try_send(&FileReply { result, disk: disk_usage(&self.work)? });
        Ok(())
    }

    fn perform(&mut self, operation: FileOperation, file: Option<Fd>) -> Result<Done> {
        let given = || -> Result<File> { Ok(file.ok_or(Errno::EBADF)?.into_owned()?) };
        let mut done = Done::default();
        match operation {
            FileOperation::Read(path) => done.file = Some(Fd::new(workspace::open(&self.work, &path)?)),
            FileOperation::Remove(path) => workspace::remove(&self.work, &path)?,
            FileOperation::BeginUpload(number) => {
                done.file = Some(Fd::new(workspace::begin_upload(&self.storage, number)?));
            }
            FileOperation::FinishUpload(number, path) => {
                workspace::finish_upload(&self.storage, number, &self.work, &path)?;
                self.remember(&path);
            }
            FileOperation::AbandonUpload(number) => workspace::abandon_upload(&self.storage, number)?,
            FileOperation::List => done.file = Some(Fd::new(workspace::list(&self.work, self.disk_mb)?)),
            FileOperation::Collect { returned, disk_mb } => {
                self.disk_mb = disk_mb;
                let collected = collect::changed_files(
                    &self.work,
                    &mut self.baseline,
                    &given()?,
                    disk_mb,
                    returned,
                    collect::MAX_RETURNED_MB,
                );
                done.is_partial = !collected.unwrap_or(false);
            }
            FileOperation::Save => {
                let was_frozen = self.is_frozen;
                self.set_frozen(true);
                let saved = given().and_then(|file| {
                    Ok(snapshot::save(&self.storage, file, Afterwards::Keep, self.disk_mb)?)
                });
                self.set_frozen(was_frozen);
                done.is_partial = !saved?;
            }
            FileOperation::Restore => {
                snapshot::restore(&self.storage, given()?)?;
                // The session's code may have closed the folder before the snapshot was made.
                fchmod(&self.work, Mode::from_bits_truncate(0o755))?;
            }
            FileOperation::SkipLastSave => self.saves_last = false,
            FileOperation::Sync => nix::unistd::syncfs(&self.storage)?,
            FileOperation::Measure => {}
        }
        Ok(done)
    }

    /// What the caller has just sent is no change for the next run to report.
    fn remember(&mut self, path: &WorkPath) {
        if let Baseline::Seen(known) = &mut self.baseline
            && let Ok(stat) = workspace::open(&self.work, path).and_then(fstat)
        {
            let stamp = collect::stamp(&stat);
            known.insert(collect::key(path.as_str().as_bytes()), stamp);
            collect::wait_for_clock_tick([&stamp]);
        }
    }
}

/// To one process, or else to all. That fails only if they have just died.
fn signal(process: Option<Pid>, signal: Signal) {
    let _ = kill(process.unwrap_or(Pid::from_raw(-1)), signal);
}

fn errno_of(error: &anyhow::Error) -> Errno {
    let of_io = || error.downcast_ref::<io::Error>()?.raw_os_error().map(Errno::from_raw);
    error.downcast_ref::<Errno>().copied().or_else(of_io).unwrap_or(Errno::EIO)
}
