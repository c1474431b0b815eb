//! Appends to the audit log, and rotates it.

use super::throttle::{Source, Throttle};
use super::{CURRENT, Event, FORMAT, HASH_MARK, HEAD, Link, rotated_files, sha256};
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

/// Longer than any line.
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
    last: Link,
    /// Events that could not be written since the last that could.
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

    /// The line has reached the kernel when this returns, unless the caller is over its cap and the event was only
    /// counted. After a failure, [`Self::check`] fails too.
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
fn tail(file: &File) -> io::Result<(Option<Link>, u64)> {
    let size = file.metadata()?.len();
    let mut bytes = vec![0; size.min(TAIL_BYTES) as usize];
    file.read_exact_at(&mut bytes, size - size.min(TAIL_BYTES))?;
    let mut lines = bytes.rsplit(|byte| *byte == b'\n');
    let torn = lines.next().map_or(0, <[u8]>::len) as u64;
    Ok((lines.find_map(|line| serde_json::from_slice(line).ok()), torn))
}

impl Writer {
    fn open(folder: &Path, settings: Audit) -> io::Result<Self> {
        let file = open(&folder.join(CURRENT))?;
        let (mut last, torn) = tail(&file)?;
        if let (None, Some((_, newest))) = (&last, rotated_files(folder)?.last()) {
            last = tail(&File::open(newest)?)?.0;
        }
        let last = last.unwrap_or_else(Link::origin);
        // Where lines are missing, the chain goes on from the head, so that the gap stays visible.
        let last =
            Link::read_head(folder).filter(|head| head.seq > last.seq + u64::from(torn > 0)).unwrap_or(last);
        let size = file.metadata()?.len() - torn;
        file.set_len(size)?;
        let mut writer = Self {
            folder: folder.to_owned(),
            settings,
            file,
            size,
            head: open(&folder.join(HEAD))?,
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

    fn resume(&mut self) -> io::Result<()> {
        if self.lost > 0 {
            self.append(&Event::Resumed { lost: self.lost })?;
            self.lost = 0;
        }
        Ok(())
    }

    fn append(&mut self, event: &Event) -> io::Result<()> {
        let (seq, time) = (self.last.seq + 1, format!("{:.3}", jiff::Timestamp::now()));
        let mut line = serde_json::to_string(&Line { v: FORMAT, seq, time, event, prev: &self.last.hash })?;
        line.pop();
        let hash = sha256(&line);
        line.extend([HASH_MARK, &hash, "\"}\n"]);
        self.file
            .write_all_at(line.as_bytes(), self.size)
            .inspect_err(|_| drop(self.file.set_len(self.size)))?;
        self.size += line.len() as u64;
        self.last = Link { seq, hash };
        self.head.write_all_at(self.last.head_text().as_bytes(), 0)
    }

    fn rotate_if_full(&mut self) -> io::Result<()> {
        if self.size < self.settings.rotate_kb * 1024 {
            return Ok(());
        }
        let current = self.folder.join(CURRENT);
        // It is absent if the last rotation failed halfway.
        if current.exists() {
            let mut lines = BufReader::new(File::open(&current)?).split(b'\n').map_while(Result::ok);
            let first = lines
                .find_map(|line| serde_json::from_slice::<Link>(&line).ok())
                .map_or(self.last.seq, |link| link.seq);
            fs::rename(&current, self.folder.join(format!("audit.{first:012}.jsonl")))?;
        }
        (self.file, self.size) = (open(&current)?, 0);
        let rotated = rotated_files(&self.folder)?;
        let (expired, kept) =
            rotated.split_at(rotated.len().saturating_sub(self.settings.keep_files as usize));
        // Written first, so that no crash leaves a deletion unexplained.
        self.append(&Event::Rotated { oldest: kept.first().map_or(self.last.seq + 1, |(first, _)| *first) })?;
        expired.iter().try_for_each(|(_, path)| fs::remove_file(path))
    }
}
