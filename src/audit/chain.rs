//! The log's files, and the hash chain that links their lines.

use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::io;
use std::path::{Path, PathBuf};

pub const FORMAT: u32 = 1;
pub const CURRENT_FILE: &str = "audit.jsonl";
/// Records the last line's sequence number and hash, so that truncation of the log can be detected.
pub const HEAD_FILE: &str = "audit.head";
pub const HASH_PREFIX: &str = ",\"hash\":\"";

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// A line's sequence number and hash.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct ChainPosition {
    pub seq: u64,
    pub hash: String,
}

impl ChainPosition {
    /// The position before the first line.
    pub fn origin() -> Self {
        Self { seq: 0, hash: "0".repeat(64) }
    }

    /// The content of [`HEAD_FILE`]. Its length is fixed, so one write replaces it with no truncation.
    pub fn head_text(&self) -> String {
        format!("{:020} {}\n", self.seq, self.hash)
    }

    pub fn read_head(folder: &Path) -> Option<Self> {
        let text = std::fs::read_to_string(folder.join(HEAD_FILE)).ok()?;
        let (seq, hash) = text.trim_end().split_once(' ')?;
        Some(Self { seq: seq.parse().ok()?, hash: hash.to_owned() })
    }
}

/// The rotated files, oldest first, each with the sequence number of its first line: N in `audit.N.jsonl`.
pub fn rotated_files(folder: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        let name = path.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        if let Some(number) = name.strip_prefix("audit.").and_then(|rest| rest.strip_suffix(".jsonl"))
            && let Ok(first_seq) = number.parse()
        {
            files.push((first_seq, path));
        }
    }
    files.sort();
    Ok(files)
}

/// Every file of the log, oldest first.
pub fn files(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let rotated = rotated_files(folder)
        .map_err(|error| anyhow::anyhow!("cannot read {}: {error}", folder.display()))?;
    let mut files: Vec<_> = rotated.into_iter().map(|(_, path)| path).collect();
    let current = folder.join(CURRENT_FILE);
    if current.exists() {
        files.push(current);
    }
    anyhow::ensure!(!files.is_empty(), "{} holds no {CURRENT_FILE}", folder.display());
    Ok(files)
}
