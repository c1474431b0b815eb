//! What a disk helper is told: its settings by the loader, and one task by the gateway.

use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::PathBuf;

/// The folder in the state folder that holds the disks. Under a root daemon only root can enter it.
pub const DISKS_FOLDER: &str = "disks";

/// All that a disk helper takes on trust.
#[derive(Serialize, Deserialize)]
pub struct DiskSettings {
    pub state_dir: PathBuf,
    pub max_disk_mb: u64,
    /// Where the key of the audit log's checkpoints is, unless it is in the state folder.
    pub audit_key_dir: Option<PathBuf>,
    /// The folder of each OCI image, by the name of its root in the catalog.
    pub images: BTreeMap<String, PathBuf>,
    pub volumes: BTreeMap<String, VolumeSource>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct VolumeSource {
    /// With no links in it.
    pub path: PathBuf,
    pub is_writable: bool,
}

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
    /// Signs that the audit log's entry `seq` has this hash. The answer is `None`.
    SignCheckpoint {
        seq: u64,
        hash: String,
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
