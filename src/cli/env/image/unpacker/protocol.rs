//! What `cordon env create` and its unpacker say to each other. The first message is the limits.

use super::super::blob::Blob;
use oci_spec::image::Digest;
use serde::{Deserialize, Serialize};
use wire::Fd;

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Lists the members of an image's archive. One that is compressed, or a pipe, is first copied to `scratch`.
    OpenArchive {
        archive: Fd,
        scratch: Fd,
    },
    FindMember {
        name: String,
    },
    ApplyLayer {
        blob: Blob,
        diff_id: Digest,
    },
    /// Adapts the root folder for cells.
    Finish,
}

/// Any number of `Progress` come before the one reply to each request.
#[derive(Serialize, Deserialize)]
pub enum Reply {
    Progress {
        files: u64,
        bytes: u64,
    },
    Failed(String),
    Done,
    Opened {
        is_copied: bool,
    },
    /// Its offset and size.
    Member(Option<(u64, u64)>),
    /// Whether each of [`HIDDEN_FOLDERS`] has files.
    Finished([bool; HIDDEN_FOLDERS.len()]),
}

/// Cells mount their own folders over these, where an image's author may well have put files.
pub const HIDDEN_FOLDERS: [&str; 3] = ["/work", "/tmp", "/home/job"];
