//! Small JSON files in the state folder, which the gateway writes and commands read.

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// A session's record, with its variables, is the largest.
const MAX_BYTES: u64 = 16 << 20;

/// A reader sees the old content or the new, never a part.
pub fn write(path: &Path, content: &impl Serialize) -> io::Result<()> {
    let new = path.with_extension("json.new");
    fs::write(&new, serde_json::to_vec(content)?)?;
    fs::rename(new, path)
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let read =
        || -> Result<T> { Ok(serde_json::from_reader(io::BufReader::new(open(path)?.take(MAX_BYTES)))?) };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// The gateway could have put anything there, and the reader may be root. So it must be a regular file, and no link.
pub fn open(path: &Path) -> io::Result<File> {
    let file = File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(io::Error::other("it is no regular file")) }
}
