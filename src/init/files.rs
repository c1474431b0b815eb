//! Operations on the files of a live session.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FileOperation {
    Read,
    BeginUpload,
    FinishUpload,
    AbandonUpload,
    Remove,
    /// Every regular file, whatever the path: a JSON array of [`ListedFile`].
    List,
}

#[derive(Serialize, Deserialize)]
pub struct ListedFile {
    pub path: String,
    pub size: u64,
}
