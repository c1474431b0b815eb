//! The log's files, and the hash chain that links their lines.

use serde::Deserialize;
use sha2::{Digest, Sha256};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

pub const FORMAT: u32 = 1;
pub const CURRENT_FILE: &str = "audit.jsonl";
/// Records the last line's sequence number and hash, so that truncation of the log can be detected.
pub const HEAD_FILE: &str = "audit.head";
/// The folder in the state folder that holds the checkpoints and the public key.
pub const SIGNER_FOLDER: &str = "audit-signer";
pub const CHECKPOINTS_FILE: &str = "checkpoints.jsonl";
pub const PUBLIC_KEY_FILE: &str = "public.pem";
pub const HASH_PREFIX: &str = ",\"hash\":\"";
/// How often the files are listed and opened, if they keep being rotated meanwhile.
const OPEN_TRIES: u32 = 5;

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// Whether [`sha256`] could have given this text.
pub fn is_sha256(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

/// The time as lines and checkpoints give it.
pub fn now_text() -> String {
    format!("{:.3}", jiff::Timestamp::now())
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

    /// `None` if the file is missing or damaged.
    pub fn read_head(folder: &Path) -> Option<Self> {
        let text = std::io::read_to_string(crate::state_file::open(&folder.join(HEAD_FILE)).ok()?).ok()?;
        let (seq, hash) = text.trim_end().split_once(' ')?;
        if is_sha256(hash) { Some(Self { seq: seq.parse().ok()?, hash: hash.to_owned() }) } else { None }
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

/// The files to read: all of a folder's log, or a single one.
pub struct LogFiles {
    pub folder: PathBuf,
    pub single: Option<PathBuf>,
}

impl LogFiles {
    /// `path` is a folder, or one file of a log.
    pub fn at(path: &Path) -> Self {
        if path.exists() && !path.is_dir() {
            Self { folder: path.with_file_name(""), single: Some(path.to_owned()) }
        } else {
            Self { folder: path.to_owned(), single: None }
        }
    }

    /// At least one file, oldest first. All are opened at once, so that a running daemon cannot rotate one away.
    pub fn open(&self) -> anyhow::Result<Vec<(PathBuf, File)>> {
        let mut tries_left = OPEN_TRIES;
        loop {
            let paths = self.paths()?;
            let open = |path: &PathBuf| match File::open(path) {
                Ok(file) => Ok((path.clone(), file)),
                Err(error) => Err(anyhow::anyhow!("cannot read {}: {error}", path.display())),
            };
            let opened = paths.iter().map(open).collect();
            tries_left -= 1;
            if tries_left == 0 || self.paths()? == paths {
                return opened;
            }
        }
    }

    fn paths(&self) -> anyhow::Result<Vec<PathBuf>> {
        if let Some(single) = &self.single {
            return Ok(vec![single.clone()]);
        }
        let folder = &self.folder;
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

    /// Whether a file that begins with these bytes has been saved as UTF-16.
    pub fn is_utf16(start: &[u8]) -> bool {
        matches!(start, [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [b'{', 0, ..] | [0, b'{', ..])
    }
}
