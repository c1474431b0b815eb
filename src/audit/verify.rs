//! Follows the chain from the oldest line kept to the newest.

use super::chain::{ChainPosition, FORMAT, HASH_PREFIX, HEAD_FILE, files, sha256};
use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

#[derive(Debug, Serialize)]
pub struct Verified {
    pub first: u64,
    pub last: u64,
    /// An auditor who stores this elsewhere can detect a later rewrite of the whole log.
    pub last_hash: String,
    pub notes: Vec<String>,
}

#[derive(Deserialize)]
struct Line {
    v: u32,
    seq: u64,
    prev: String,
    hash: String,
    oldest: Option<u64>,
}

/// Fails, naming the file and line, where a line was edited, added, moved or removed.
pub fn verify(folder: &Path) -> Result<Verified> {
    // A running daemon keeps writing. Read the head before the log, so that it is never ahead of what is
    // read, and open all files at once, so that a rotation cannot move one away.
    let head = ChainPosition::read_head(folder);
    let paths = files(folder)?;
    let opened: Vec<_> = paths
        .iter()
        .map(|path| File::open(path).with_context(|| format!("cannot read {}", path.display())))
        .collect();
    let mut first_seq = None;
    let mut last = ChainPosition::origin();
    // The oldest entry that should still exist, according to the last `rotated` event.
    let mut oldest_kept = 1;
    let mut torn = None;
    for (path, file) in paths.iter().zip(opened) {
        let mut reader = BufReader::new(file?);
        let mut bytes = Vec::new();
        for number in 1.. {
            bytes.clear();
            if reader.read_until(b'\n', &mut bytes)? == 0 {
                break;
            }
            let place = || format!("{}:{number}", path.display());
            let Some(text) = bytes.strip_suffix(b"\n") else {
                torn = Some(place());
                break;
            };
            let previous = if first_seq.is_some() { Some(&last) } else { None };
            let line = check_line(text, previous).with_context(place)?;
            first_seq.get_or_insert(line.seq);
            oldest_kept = line.oldest.unwrap_or(oldest_kept);
            last = ChainPosition { seq: line.seq, hash: line.hash };
            torn = None;
            let differs = head.as_ref().is_some_and(|head| head.seq == last.seq && *head != last);
            ensure!(
                !differs,
                "{}: this line was replaced; it is not the one that {HEAD_FILE} records",
                place()
            );
        }
    }
    let first = first_seq.unwrap_or(0);
    ensure!(
        first <= oldest_kept,
        "{}:1: entries {oldest_kept} to {} were removed",
        paths[0].display(),
        first - 1
    );
    let mut notes = Vec::new();
    if let Some(place) = &torn {
        notes.push(format!("{place}: the last line is torn, as a crash leaves it"));
    }
    match head {
        Some(head) if head.seq > last.seq + u64::from(torn.is_some()) => {
            let file = paths[paths.len() - 1].display();
            bail!("{file}: entries {} to {} were removed from its end", last.seq + 1, head.seq)
        }
        Some(_) => {}
        None => notes.push(format!("there is no {HEAD_FILE}, so lines cut off the end would not show")),
    }
    Ok(Verified { first, last: last.seq, last_hash: last.hash, notes })
}

/// Checks a line's own hash, and that it follows the line `before` it.
fn check_line(bytes: &[u8], before: Option<&ChainPosition>) -> Result<Line> {
    let line: Line = serde_json::from_slice(bytes).context("this line is no audit entry")?;
    ensure!(line.v <= FORMAT, "this line has format {}; upgrade cordon", line.v);
    ensure!(!bytes.ends_with(b"\r"), "this line was edited: it ends in CRLF; verify a byte-for-byte copy");
    let hashed = bytes.strip_suffix(format!("{HASH_PREFIX}{}\"}}", line.hash).as_bytes());
    ensure!(
        hashed.is_some_and(|hashed| sha256(hashed) == line.hash),
        "this line was edited: its hash does not match"
    );
    match before {
        Some(before) if line.seq != before.seq + 1 => {
            bail!("entry {} follows entry {}: lines were removed, added or moved", line.seq, before.seq)
        }
        Some(before) if line.prev != before.hash => bail!("the line before this one was replaced"),
        _ => Ok(line),
    }
}
