//! What the gateway and a disk helper say to each other: one task, and one reply.

use serde::{Deserialize, Serialize};

/// The folder in the state folder that holds the disks. Under a root daemon only root can enter it.
pub const DISKS_FOLDER: &str = "disks";

/// A disk's name is its session's id.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub enum DiskTask {
    Create {
        name: String,
        size_mb: u64,
    },
    /// Copies a disk by sharing its blocks. The answer is `None` where the host's file system cannot.
    Reflink {
        source: String,
        name: String,
    },
    /// A disk that does not exist is no error.
    Remove {
        name: String,
    },
}

/// The kind of the disk that was made, if one was.
pub type DiskReply = Result<Option<DiskKind>, String>;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DiskKind {
    /// An ext4 image, whose size is a hard limit.
    Image,
    /// A folder of the host's, with no hard limit.
    Folder,
}
