//! What the gateway can ask of a session's PID 1. Each request comes on a channel of its own, and gets one reply there.

use crate::job::{ReturnFiles, Size, WorkPath};
use serde::{Deserialize, Serialize};
use wire::{DiskUsage, Fd};

/// In the archive with which any cell starts.
#[derive(Default, Serialize, Deserialize)]
pub struct StartOptions {
    /// For a job.
    pub returned: ReturnFiles,
    /// Whether to move a session's files into a snapshot when its cell ends. Never for files on a disk.
    pub saves_session: bool,
    /// Whether the command starts a session's agent.
    pub has_agent: bool,
    pub size: Size,
    /// Whether the returned files may be as large as the disk. Only the build of a shared cache sets it.
    pub returns_whole_disk: bool,
}

#[derive(Serialize, Deserialize)]
pub struct FileRequest {
    /// A packed [`FileOperation`], since a path can be longer than a message.
    pub operation: Fd,
    /// For the operations that name one.
    pub file: Option<Fd>,
}

/// Those that give a file say so.
#[derive(Serialize, Deserialize)]
pub enum FileOperation {
    /// Gives the file.
    Read(WorkPath),
    Remove(WorkPath),
    /// Gives a new file, out of the session's sight. The number tells uploads apart.
    BeginUpload(u64),
    FinishUpload(u64, WorkPath),
    AbandonUpload(u64),
    /// Gives a JSON array of [`ListedFile`], of every regular file in the work folder.
    List,
    /// Writes what has changed in the work folder since the last time to the request's file, as an archive.
    Collect {
        returned: ReturnFiles,
        disk_mb: u64,
    },
    /// Writes a snapshot of all writable folders to the request's file. The session's processes are stopped meanwhile.
    Save,
    /// Adds what the snapshot in the request's file holds.
    Restore,
    /// The session's files need not be saved when the cell ends.
    SkipLastSave,
    /// Writes a disk's cached data to its image.
    Sync,
    /// Only for the reply's [`DiskUsage`].
    Measure,
}

#[derive(Serialize, Deserialize)]
pub struct FileReply {
    /// Or an errno.
    pub result: Result<Done, i32>,
    pub disk: DiskUsage,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Done {
    pub file: Option<Fd>,
    /// Some files were left out.
    pub is_partial: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ListedFile {
    pub path: String,
    pub size: u64,
}
