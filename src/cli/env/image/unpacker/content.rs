//! An entry's PAX records, and the content of a regular or sparse file.

use super::budget::Budget;
use super::decompress::BUFFER_BYTES;
use super::entries::{BLOCK_BYTES, Entry, MAX_HEADER_BYTES};
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

const BAD_SPARSE_MAP: &str = "its sparse map is malformed";
static ZEROS: [u8; BUFFER_BYTES] = [0; BUFFER_BYTES];

/// An entry's header, with the PAX records that the tar crate does not apply.
pub struct Details {
    pub path: Vec<u8>,
    pub modified: SystemTime,
    /// The whole size of a sparse file in one of the PAX formats. The crate expands the older GNU format itself.
    sparse_size: Option<u64>,
    /// Offsets and lengths in turn, in formats 0.0 and 0.1. `None` in 1.0, where the content begins with them.
    sparse_map: Option<Vec<u64>>,
}

impl Details {
    pub fn of(entry: &mut Entry) -> Result<Self> {
        let mut path = entry.path_bytes().into_owned();
        let mut seconds = entry.header().mtime().unwrap_or(0);
        let (mut sparse_size, mut sparse_map) = (None, Some(Vec::new()));
        // The crate cannot split a record whose value has a line end, as an extended attribute's may.
        for record in entry.pax_extensions()?.into_iter().flatten().flatten() {
            let value = record.value_bytes();
            match record.key_bytes() {
                b"mtime" => seconds = value.split(|byte| *byte == b'.').next().and_then(number).unwrap_or(0),
                b"GNU.sparse.name" => path = value.to_vec(),
                b"GNU.sparse.size" | b"GNU.sparse.realsize" => {
                    sparse_size = Some(number(value).context(BAD_SPARSE_MAP)?);
                }
                b"GNU.sparse.major" if value == b"1" => sparse_map = None,
                b"GNU.sparse.map" | b"GNU.sparse.offset" | b"GNU.sparse.numbytes" => {
                    for text in value.split(|byte| *byte == b',') {
                        sparse_map.get_or_insert_default().push(number(text).context(BAD_SPARSE_MAP)?);
                    }
                }
                _ => {}
            }
        }
        let modified = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds));
        Ok(Self { path, modified: modified.unwrap_or(SystemTime::UNIX_EPOCH), sparse_size, sparse_map })
    }
}

/// `buffer` is scratch space of [`BUFFER_BYTES`].
pub fn write(
    entry: &mut Entry,
    details: &Details,
    file: &File,
    budget: &Budget,
    buffer: &mut [u8],
) -> Result<()> {
    let size = details.sparse_size.unwrap_or(entry.size());
    budget.check_bytes(size)?;
    let map = match (details.sparse_size, &details.sparse_map) {
        (None, _) => vec![0, size],
        (Some(_), Some(map)) => map.clone(),
        (Some(_), None) => read_sparse_map(entry)?,
    };
    ensure!(map.len() % 2 == 0, BAD_SPARSE_MAP);
    let mut end = 0;
    for extent in map.chunks(2) {
        let (offset, length) = (extent[0], extent[1]);
        ensure!((end..=size).contains(&offset) && length <= size - offset, BAD_SPARSE_MAP);
        end = offset + length;
        for position in (offset..end).step_by(buffer.len()) {
            let count = (end - position).min(buffer.len() as u64) as usize;
            let chunk = &mut buffer[..count];
            entry.read_exact(chunk).context("cannot read its content")?;
            // Zeros are left as a hole.
            if *chunk != ZEROS[..count] {
                budget.check_room(count as u64)?;
                file.write_all_at(chunk, position)?;
            }
        }
    }
    // Holes count as content, since a copy of the file may fill them. What the archive holds has been counted.
    let stored =
        if entry.header().entry_type().is_gnu_sparse() { entry.header().entry_size()? } else { entry.size() };
    budget.add_bytes(size.saturating_sub(stored))?;
    file.set_len(size)?;
    Ok(file.set_modified(details.modified)?)
}

/// In format 1.0: the number of extents and then their offsets and lengths, a line each, padded to whole blocks.
fn read_sparse_map(entry: &mut Entry) -> Result<Vec<u64>> {
    let (mut numbers, mut line) = (Vec::new(), Vec::new());
    let mut block = [0; BLOCK_BYTES as usize];
    for _ in 0..MAX_HEADER_BYTES / BLOCK_BYTES {
        entry.read_exact(&mut block).context(BAD_SPARSE_MAP)?;
        for byte in block {
            if byte != b'\n' {
                line.push(byte);
                continue;
            }
            numbers.push(number(&line).context(BAD_SPARSE_MAP)?);
            line.clear();
            if numbers[0].checked_mul(2) == Some(numbers.len() as u64 - 1) {
                return Ok(numbers.split_off(1));
            }
        }
    }
    anyhow::bail!("its sparse map is larger than the limit of {MAX_HEADER_BYTES} bytes")
}

fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}
