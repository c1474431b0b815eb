//! Follows the chain from the oldest line kept to the newest, and finds every place where it is broken.

use super::chain::{
    CURRENT_FILE, ChainPosition, FORMAT, HASH_PREFIX, HEAD_FILE, LogFiles, SIGNER_FOLDER, sha256,
};
use super::checkpoint::Checkpoint;
use super::public_key::PublicKey;
use super::verdict::Verdict;
use super::verify_checkpoints::signed_checkpoints;
use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::Duration;

const UTF8_BOM: &[u8] = b"\xEF\xBB\xBF";
/// Lines are written while a checkpoint is being signed, so those just after it can be dated a little before it.
const SIGNING_SLACK: Duration = Duration::from_secs(60);
const COPY_EXACTLY: &str = "verify a byte-for-byte copy";

/// What an auditor kept away from the daemon's host.
#[derive(Default)]
pub struct Expectations {
    pub key: Option<PublicKey>,
    /// Of entries that the log must hold.
    pub hashes: Vec<String>,
}

#[derive(Deserialize)]
struct Line {
    v: u32,
    seq: u64,
    time: String,
    event: String,
    prev: String,
    hash: String,
    oldest: Option<u64>,
}

/// What is known so far, on the way through the log.
struct Walk {
    verdict: Verdict,
    head: Option<ChainPosition>,
    checkpoints: Vec<Checkpoint>,
    unseen_hashes: Vec<String>,
    /// The last line whose own hash holds.
    last: Option<ChainPosition>,
    /// How many faulty lines have followed it. Each may have been an entry, so the next need not link to `last`.
    damaged: u64,
    /// The oldest entry that should exist, according to the last `rotated` event.
    oldest_kept: u64,
    is_torn: bool,
    has_backdated: bool,
}

/// An error means that the log could not be read.
pub fn verify(log: &LogFiles, expected: &Expectations) -> Result<Verdict> {
    // A running daemon keeps writing. Read the checkpoints and the head first, so that neither is ahead of the log.
    let mut verdict = Verdict::default();
    let checkpoints = signed_checkpoints(&log.folder, expected.key.as_ref(), &mut verdict)?;
    let mut walk = Walk {
        verdict,
        head: ChainPosition::read_head(&log.folder),
        checkpoints,
        unseen_hashes: expected.hashes.clone(),
        last: None,
        damaged: 0,
        oldest_kept: 1,
        is_torn: false,
        has_backdated: false,
    };
    let files = log.open()?;
    for (index, (path, file)) in files.iter().enumerate() {
        let is_newest = index + 1 == files.len();
        walk.read_file(path, file, is_newest).with_context(|| format!("cannot read {}", path.display()))?;
    }
    let (oldest, newest) = (&files[0].0, &files[files.len() - 1].0);
    if log.single.is_none() {
        walk.check_start(oldest);
    } else {
        walk.verdict
            .notes
            .push("only this file was checked; give its folder to check the whole log".to_owned());
    }
    if log.single.is_none() || newest.ends_with(CURRENT_FILE) {
        walk.check_end(newest);
    }
    Ok(walk.finish(expected))
}

impl Walk {
    fn fault(&mut self, place: &str, what: impl std::fmt::Display) {
        self.verdict.faults.push(format!("{place}: {what}"));
    }

    fn read_file(&mut self, path: &Path, file: &File, is_newest: bool) -> Result<()> {
        let mut reader = BufReader::new(file);
        let mut bytes = Vec::new();
        let mut has_crlf = false;
        for number in 1u64.. {
            bytes.clear();
            if reader.read_until(b'\n', &mut bytes)? == 0 {
                break;
            }
            let place = format!("{}:{number}", path.display());
            if number == 1 && LogFiles::is_utf16(&bytes) {
                self.fault(&place, format_args!("this file was edited: it is in UTF-16; {COPY_EXACTLY}"));
                break;
            }
            let Some(mut text) = bytes.strip_suffix(b"\n") else {
                if is_newest {
                    self.is_torn = true;
                    self.verdict.notes.push(format!("{place}: the last line is torn, as a crash leaves it"));
                } else {
                    self.fault(&place, "this line was cut short or added: it has no line end");
                    self.damaged += 1;
                }
                break;
            };
            if let Some(rest) = text.strip_prefix(UTF8_BOM) {
                self.fault(
                    &place,
                    format_args!("this line was edited: it has a byte-order mark; {COPY_EXACTLY}"),
                );
                text = rest;
            }
            if let Some(rest) = text.strip_suffix(b"\r") {
                // Once for each file, or these would bury every other fault.
                if !has_crlf {
                    self.fault(
                        &place,
                        format_args!("this file was edited: lines end in CRLF; {COPY_EXACTLY}"),
                    );
                }
                has_crlf = true;
                text = rest;
            }
            match parse_line(text) {
                Ok(line) => self.follow(&place, line),
                Err(error) => {
                    self.fault(&place, format_args!("{error:#}"));
                    self.damaged += 1;
                }
            }
        }
        Ok(())
    }

    /// Checks a sound line against all that speaks of it. The chain goes on from it in any case.
    fn follow(&mut self, place: &str, line: Line) {
        let damaged = std::mem::take(&mut self.damaged);
        match self.last.take() {
            None => self.verdict.first = line.seq.saturating_sub(damaged).max(1),
            Some(before) if line.seq <= before.seq || line.seq - before.seq > damaged + 1 => {
                let (seq, before) = (line.seq, before.seq);
                self.fault(
                    place,
                    format_args!("entry {seq} follows entry {before}: lines were removed, added or moved"),
                );
            }
            Some(before) if line.seq - before.seq == 1 && line.prev != before.hash => {
                self.fault(place, "the line before this one was replaced");
            }
            Some(_) => {}
        }
        if self.head.as_ref().is_some_and(|head| head.seq == line.seq && head.hash != line.hash) {
            self.fault(
                place,
                format_args!("this line was replaced; it is not the one that {HEAD_FILE} records"),
            );
        }
        if let Ok(index) = self.checkpoints.binary_search_by_key(&line.seq, |checkpoint| checkpoint.seq) {
            let checkpoint = self.checkpoints[index].clone();
            if checkpoint.hash == line.hash {
                self.verdict.signed = Some(checkpoint);
            } else {
                let Checkpoint { number, time, .. } = checkpoint;
                let what = "this line, or one before it, was rewritten";
                self.fault(place, format_args!("{what} after checkpoint {number} was signed at {time}"));
            }
        }
        self.check_date(place, &line);
        if line.event == "head_missing" {
            let what = "so entries may have been removed before this one";
            self.fault(place, format_args!("the daemon started with no {HEAD_FILE}, {what}"));
        }
        self.unseen_hashes.retain(|hash| *hash != line.hash);
        self.oldest_kept = line.oldest.unwrap_or(self.oldest_kept);
        self.last = Some(ChainPosition { seq: line.seq, hash: line.hash });
    }

    /// A gateway cannot change the signed past, but it could add entries that claim to belong to it. A clock that was
    /// set back looks the same, so this is a note, for the first such entry.
    fn check_date(&mut self, place: &str, line: &Line) {
        let earlier = self.checkpoints.partition_point(|checkpoint| checkpoint.seq < line.seq);
        if !self.has_backdated
            && let Some(Checkpoint { number, time, .. }) = self.checkpoints[..earlier].last()
            && let Ok(signed) = humantime::parse_rfc3339(time)
            && let Ok(dated) = humantime::parse_rfc3339(&line.time)
            && dated + SIGNING_SLACK < signed
        {
            self.has_backdated = true;
            self.verdict.notes.push(format!(
                "{place}: this entry is dated {}, yet follows checkpoint {number} of {time}; it was backdated, or \
                 the clock was set back",
                line.time
            ));
        }
    }

    fn check_start(&mut self, oldest_file: &Path) {
        let (first, oldest_kept) = (self.verdict.first, self.oldest_kept);
        if first > oldest_kept {
            let place = format!("{}:1", oldest_file.display());
            self.fault(&place, format_args!("entries {oldest_kept} to {} were removed", first - 1));
        } else if let Some(gone) = self.checkpoints.iter().rfind(|checkpoint| checkpoint.seq < first) {
            // Retention is the gateway's own claim, so give the auditor the signer's date to judge it by.
            self.verdict.notes.push(format!(
                "entries before {first} have been rotated out; entry {} was signed at {}",
                gone.seq, gone.time
            ));
        }
    }

    fn check_end(&mut self, newest_file: &Path) {
        let place = newest_file.display().to_string();
        let end = self.last.as_ref().map_or(0, |last| last.seq).saturating_add(self.damaged);
        match self.head.take() {
            Some(head) if head.seq.saturating_sub(end) > u64::from(self.is_torn) => {
                self.fault(
                    &place,
                    format_args!("entries {} to {} were removed from its end", end + 1, head.seq),
                );
            }
            Some(_) => {}
            None => self.fault(
                &place,
                format_args!(
                    "{HEAD_FILE} is missing or damaged, so entries may have been removed from its end"
                ),
            ),
        }
        if let Some(Checkpoint { number, seq, time, .. }) = self.checkpoints.last().cloned()
            && seq > end
        {
            let what =
                format!("it ends at entry {end}, but checkpoint {number} signed entry {seq} at {time}");
            self.fault(&place, what);
        }
    }

    fn finish(self, expected: &Expectations) -> Verdict {
        let mut verdict = self.verdict;
        let last = self.last.unwrap_or_else(ChainPosition::origin);
        for hash in self.unseen_hashes {
            verdict.faults.push(format!(
                "no entry has the expected hash {hash}: the log was rewritten or cut, or that entry has been rotated out"
            ));
        }
        match &verdict.signed {
            Some(signed) if signed.seq < last.seq => {
                verdict.notes.push(format!("entries {} to {} are not signed yet", signed.seq + 1, last.seq));
            }
            Some(_) => {}
            None if expected.key.is_some() => verdict.faults.push(format!(
                "this key has signed no entry; a copy of the log needs {SIGNER_FOLDER} beside it"
            )),
            None => verdict
                .notes
                .push("no entry is signed, so a rewrite of the whole log would not show".to_owned()),
        }
        Verdict { last: last.seq, last_hash: last.hash, ..verdict }
    }
}

/// Fails unless the line's own hash holds.
fn parse_line(bytes: &[u8]) -> Result<Line> {
    let line: Line = serde_json::from_slice(bytes).context("this line is no audit entry")?;
    ensure!(line.v <= FORMAT, "this line has format {}; upgrade cordon", line.v);
    let hashed = bytes.strip_suffix(format!("{HASH_PREFIX}{}\"}}", line.hash).as_bytes());
    ensure!(
        hashed.is_some_and(|hashed| sha256(hashed) == line.hash),
        "this line was edited: its hash does not match"
    );
    Ok(line)
}
