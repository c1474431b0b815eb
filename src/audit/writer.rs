//! Appends to the audit log, and rotates it.

use super::chain::{CURRENT_FILE, ChainPosition, FORMAT, HASH_PREFIX, HEAD_FILE, rotated_files, sha256};
use super::event::Event;
use super::throttle::{Source, Throttle};
use crate::config::tuning::Audit;
use crate::job::{Code, Problem};
use anyhow::Context;
use serde::Serialize;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// How much of a file's end is searched for its last line. No line is this long.
const TAIL_BYTES: u64 = 256 * 1024;
/// How often the counts of events that got no line are written.
const COUNT_INTERVAL: Duration = Duration::from_secs(5);

pub struct AuditLog(Mutex<Writer>);

struct Writer {
    folder: PathBuf,
    settings: Audit,
    file: File,
    size: u64,
    head: File,
    last: ChainPosition,
    /// How many events failed to be written since the last successful write.
    lost: u64,
    throttle: Throttle,
}

#[derive(Serialize)]
struct Line<'a> {
    v: u32,
    seq: u64,
    time: String,
    #[serde(flatten)]
    event: &'a Event<'a>,
    prev: &'a str,
}

impl AuditLog {
    pub fn open(folder: &Path, settings: Audit) -> anyhow::Result<Self> {
        Ok(Self(Mutex::new(
            Writer::open(folder, settings).context("cannot open the audit log in the state folder")?,
        )))
    }

    pub fn configure(&self, settings: Audit) {
        self.writer().settings = settings;
    }

    /// Appends the event, without an `fsync`, unless the throttle drops it. If the write fails,
    /// [`Self::check`] fails until the log can be written again.
    pub fn record(&self, event: &Event) {
        let writer = &mut *self.writer();
        let Some(source) = Source::of(event) else {
            writer.write(event);
            return;
        };
        if !writer.throttle.admit(&source, event, writer.settings, Instant::now()) {
            return;
        }
        if let Event::LoginFailed { peer, route, .. } = event {
            let unlogged = writer.throttle.take_count(&source);
            writer.write(&Event::LoginFailed { peer, route, unlogged });
        } else {
            writer.write(event);
        }
    }

    /// Writes how many events got no line since the last time.
    pub fn write_counts(&self) {
        let mut writer = self.writer();
        for (source, unlogged) in writer.throttle.take_all_counts() {
            writer.write(&Event::Suppressed {
                tenant: source.tenant.as_deref(),
                kind: source.kind,
                unlogged: unlogged.count,
                codes: unlogged.codes,
            });
        }
    }

    /// Never returns. Without it, a flood that has ended would leave no count in the log.
    pub async fn keep_writing_counts(self: Arc<Self>) {
        loop {
            tokio::time::sleep(COUNT_INTERVAL).await;
            self.write_counts();
        }
    }

    /// Fails while the log cannot be written, so that no job runs unrecorded.
    pub fn check(&self) -> Result<(), Problem> {
        self.writer().resume().map_err(|error| {
            let detail = format!("the audit log cannot be written: {error}");
            Problem::new(Code::Unavailable, detail).retry_after(Duration::from_secs(5))
        })
    }

    fn writer(&self) -> MutexGuard<'_, Writer> {
        self.0.lock().expect("no holder panics")
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path)
}

/// The last whole line of a file, and how many bytes follow it.
fn tail(file: &File) -> io::Result<(Option<ChainPosition>, u64)> {
    let size = file.metadata()?.len();
    let mut bytes = vec![0; size.min(TAIL_BYTES) as usize];
    file.read_exact_at(&mut bytes, size - size.min(TAIL_BYTES))?;
    let mut lines = bytes.rsplit(|byte| *byte == b'\n');
    let torn = lines.next().map_or(0, <[u8]>::len) as u64;
    Ok((lines.find_map(|line| serde_json::from_slice(line).ok()), torn))
}

impl Writer {
    fn open(folder: &Path, settings: Audit) -> io::Result<Self> {
        let file = open(&folder.join(CURRENT_FILE))?;
        let (mut last, torn) = tail(&file)?;
        let rotated = rotated_files(folder)?;
        if last.is_none()
            && let Some((_, newest)) = rotated.last()
        {
            last = tail(&File::open(newest)?)?.0;
        }
        let mut last = last.unwrap_or_else(ChainPosition::origin);
        // If lines were cut off the end, continue from the head file, so that `verify` still sees the gap.
        if let Some(head) = ChainPosition::read_head(folder)
            && head.seq > last.seq + u64::from(torn > 0)
        {
            last = head;
        }
        let size = file.metadata()?.len() - torn;
        file.set_len(size)?;
        let mut writer = Self {
            folder: folder.to_owned(),
            settings,
            file,
            size,
            head: open(&folder.join(HEAD_FILE))?,
            last,
            lost: 0,
            throttle: Throttle::default(),
        };
        if torn > 0 {
            writer.append(&Event::Torn { bytes: torn })?;
        }
        Ok(writer)
    }

    fn write(&mut self, event: &Event) {
        let written = self.resume().and_then(|()| self.rotate_if_full()).and_then(|()| self.append(event));
        if let Err(error) = written {
            if self.lost == 0 {
                tracing::error!("cannot write the audit log, so no job will be admitted: {error}");
            }
            self.lost += 1;
        }
    }

    /// If events were lost, tries to record how many.
    fn resume(&mut self) -> io::Result<()> {
        if self.lost > 0 {
            self.append(&Event::Resumed { lost: self.lost })?;
            self.lost = 0;
        }
        Ok(())
    }

    fn append(&mut self, event: &Event) -> io::Result<()> {
        let seq = self.last.seq + 1;
        let time = format!("{:.3}", jiff::Timestamp::now());
        let mut line = serde_json::to_string(&Line { v: FORMAT, seq, time, event, prev: &self.last.hash })?;
        // The hash covers the line without its closing brace, and becomes the last member.
        line.pop();
        let hash = sha256(&line);
        line.extend([HASH_PREFIX, &hash, "\"}\n"]);
        if let Err(error) = self.file.write_all_at(line.as_bytes(), self.size) {
            // Remove any part of the line that was written.
            let _ = self.file.set_len(self.size);
            return Err(error);
        }
        self.size += line.len() as u64;
        self.last = ChainPosition { seq, hash };
        self.head.write_all_at(self.last.head_text().as_bytes(), 0)
    }

    fn rotate_if_full(&mut self) -> io::Result<()> {
        if self.size < self.settings.rotate_kb * 1024 {
            return Ok(());
        }
        let current = self.folder.join(CURRENT_FILE);
        // It is absent if the last rotation failed halfway.
        if current.exists() {
            let mut lines = BufReader::new(File::open(&current)?).split(b'\n').map_while(Result::ok);
            let first = lines
                .find_map(|line| serde_json::from_slice::<ChainPosition>(&line).ok())
                .map_or(self.last.seq, |link| link.seq);
            fs::rename(&current, self.folder.join(format!("audit.{first:012}.jsonl")))?;
        }
        self.file = open(&current)?;
        self.size = 0;
        let rotated = rotated_files(&self.folder)?;
        let (expired, kept) =
            rotated.split_at(rotated.len().saturating_sub(self.settings.keep_files as usize));
        // Log the rotation before deleting, or after a crash `verify` would take the deletion for tampering.
        self.append(&Event::Rotated { oldest: kept.first().map_or(self.last.seq + 1, |(first, _)| *first) })?;
        expired.iter().try_for_each(|(_, path)| fs::remove_file(path))
    }
}
