//! Appends to the audit log, and rotates it.

use super::chain::{
    CURRENT_FILE, ChainPosition, FORMAT, HASH_PREFIX, HEAD_FILE, now_text, rotated_files, sha256,
};
use super::copy::LogCopy;
use super::event::Event;
use super::retention::{self, RotatedFile};
use super::throttle::{Source, Throttle};
use crate::config::Audit;
use crate::document::escape_json_for_terminal;
use crate::job::{Code, Problem};
use anyhow::Context;
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

/// How much of a file's end is searched for its last line. No line is this long.
const TAIL_BYTES: u64 = 256 * 1024;
/// How often counts are written, and old files are deleted.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(5);

pub struct AuditLog(Mutex<Writer>);

struct Writer {
    folder: PathBuf,
    settings: Audit,
    file: File,
    /// The file that was last rotated, until a checkpoint has had it written to the disk.
    retired: Option<File>,
    size: u64,
    head: File,
    last: ChainPosition,
    /// How many events failed to be written since the last successful write.
    lost: u64,
    throttle: Throttle,
    copy: Option<LogCopy>,
}

/// What retention needs of the current file's first line.
#[derive(Deserialize)]
struct FirstLine {
    seq: u64,
    time: String,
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
    pub fn open(folder: &Path, settings: Audit, copy: Option<LogCopy>) -> anyhow::Result<Self> {
        Ok(Self(Mutex::new(
            Writer::open(folder, settings, copy).context("cannot open the audit log in the state folder")?,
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
        if !writer.throttle.admit(&source, event, &writer.settings, Instant::now()) {
            return;
        }
        if let Event::LoginFailed { peer, route, .. } = event {
            let unlogged = writer.throttle.take_count(&source);
            writer.write(&Event::LoginFailed { peer, route, unlogged });
        } else {
            writer.write(event);
        }
    }

    /// Writes how many events got no line, and how many lines got no copy, since the last time.
    fn write_counts(&self) {
        let mut writer = self.writer();
        for (source, unlogged) in writer.throttle.take_all_counts() {
            writer.write(&Event::Suppressed {
                tenant: source.tenant.as_deref(),
                kind: source.kind,
                unlogged: unlogged.count,
                codes: unlogged.codes,
            });
        }
        let lines = writer.copy.as_ref().map_or(0, LogCopy::take_dropped);
        if lines > 0 {
            writer.write(&Event::CopyDropped { lines });
        }
    }

    /// Never returns. Without it, a flood that has ended would leave no count, and a quiet log would never expire.
    pub async fn keep_house(self: Arc<Self>) {
        loop {
            let expired = self.writer().expire();
            if let Err(error) = expired {
                tracing::warn!("cannot delete old files of the audit log: {error}");
            }
            tokio::time::sleep(HOUSEKEEPING_INTERVAL).await;
            self.write_counts();
        }
    }

    /// Writes the last counts and the `stop` event, and gives the copy a moment to catch up.
    pub async fn record_stop(&self) {
        let copy = self.writer().copy.clone();
        let unsent = match &copy {
            Some(copy) => copy.flush().await,
            None => 0,
        };
        self.write_counts();
        if unsent > 0 {
            self.record(&Event::CopyDropped { lines: unsent });
        }
        self.record(&Event::Stop);
        if let Some(copy) = &copy {
            copy.flush().await;
        }
    }

    pub fn last_seq(&self) -> u64 {
        self.writer().last.seq
    }

    /// Waits until the lines so far are on the disk, and gives the last of them. Others can write meanwhile.
    pub fn sync(&self) -> io::Result<ChainPosition> {
        let (last, files) = {
            let mut writer = self.writer();
            let mut files = vec![writer.file.try_clone()?, writer.head.try_clone()?];
            if let Some(retired) = writer.retired.take() {
                files.extend([retired, File::open(&writer.folder)?]);
            }
            (writer.last.clone(), files)
        };
        files.iter().try_for_each(File::sync_data)?;
        Ok(last)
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
    fn open(folder: &Path, settings: Audit, copy: Option<LogCopy>) -> io::Result<Self> {
        let file = open(&folder.join(CURRENT_FILE))?;
        let (mut last, torn) = tail(&file)?;
        let rotated = rotated_files(folder)?;
        if last.is_none()
            && let Some((_, newest)) = rotated.last()
        {
            last = tail(&File::open(newest)?)?.0;
        }
        let mut last = last.unwrap_or_else(ChainPosition::origin);
        // If the end was cut off or replaced, continue from the head file, so that `verify` still sees that.
        let head = ChainPosition::read_head(folder);
        let is_head_missing = head.is_none() && (file.metadata()?.len() > 0 || !rotated.is_empty());
        if let Some(head) = head
            && (head.seq == last.seq || head.seq > last.seq + u64::from(torn > 0))
        {
            last = head;
        }
        let size = file.metadata()?.len() - torn;
        file.set_len(size)?;
        let mut writer = Self {
            folder: folder.to_owned(),
            retired: None,
            settings,
            file,
            size,
            head: open(&folder.join(HEAD_FILE))?,
            last,
            lost: 0,
            throttle: Throttle::default(),
            copy,
        };
        if is_head_missing {
            tracing::warn!(
                "{HEAD_FILE} is missing or damaged; the audit log records that, and will not verify"
            );
            writer.head.set_len(0)?;
            writer.append(&Event::HeadMissing)?;
        } else if writer.last.seq == 0 {
            // A crash just after the first line must not leave a log without a head.
            writer.head.write_all_at(writer.last.head_text().as_bytes(), 0)?;
        }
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
        let line =
            serde_json::to_string(&Line { v: FORMAT, seq, time: now_text(), event, prev: &self.last.hash })?;
        // Before it is hashed, so that the file and its copy are safe to print as they are.
        let mut line = escape_json_for_terminal(&line);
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
        if let Some(copy) = &self.copy {
            // If the count of dropped lines were counted too, an idle daemon would write such lines for ever.
            copy.send(line, !matches!(event, Event::CopyDropped { .. }));
        }
        self.head.write_all_at(self.last.head_text().as_bytes(), 0)
    }

    fn rotate_if_full(&mut self) -> io::Result<()> {
        if self.size < self.settings.rotate_kb * 1024 { Ok(()) } else { self.rotate() }
    }

    /// Applies the bounds on age, which pass whether or not anything is written.
    fn expire(&mut self) -> io::Result<()> {
        if self.settings.max_age.is_none() && self.settings.min_age.is_none() {
            return Ok(());
        }
        let began = self.first_line()?.and_then(|line| humantime::parse_rfc3339(&line.time).ok());
        let age = began.and_then(|began| began.elapsed().ok());
        if age.is_some_and(|age| retention::is_due_for_rotation(age, &self.settings)) {
            self.rotate()
        } else {
            self.delete_expired(false)
        }
    }

    fn first_line(&self) -> io::Result<Option<FirstLine>> {
        let file = match File::open(self.folder.join(CURRENT_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let mut lines = BufReader::new(file).split(b'\n').map_while(Result::ok);
        Ok(lines.find_map(|line| serde_json::from_slice(&line).ok()))
    }

    fn rotate(&mut self) -> io::Result<()> {
        let current = self.folder.join(CURRENT_FILE);
        // It is absent if the last rotation failed halfway.
        if current.exists() {
            let first = self.first_line()?.map_or(self.last.seq, |line| line.seq);
            fs::rename(&current, self.folder.join(format!("audit.{first:012}.jsonl")))?;
        }
        self.retired = Some(std::mem::replace(&mut self.file, open(&current)?));
        self.size = 0;
        self.delete_expired(true)
    }

    fn delete_expired(&mut self, has_rotated: bool) -> io::Result<()> {
        let rotated = rotated_files(&self.folder)?;
        let mut files = Vec::new();
        for (_, path) in &rotated {
            let found = path.symlink_metadata()?;
            files.push(RotatedFile {
                bytes: found.len(),
                age: found.modified()?.elapsed().unwrap_or_default(),
            });
        }
        let expired = retention::expired(&files, &self.settings);
        if expired.files == 0 && !has_rotated {
            return Ok(());
        }
        if expired.is_early {
            tracing::warn!(
                "audit.keep_files deletes lines that are younger than audit.max_age; raise it, or set audit.min_age"
            );
        }
        let oldest = match rotated.get(expired.files) {
            Some((first, _)) => *first,
            None => self.first_line()?.map_or(self.last.seq + 1, |line| line.seq),
        };
        // Log the rotation before deleting, or after a crash `verify` would take the deletion for tampering.
        self.append(&Event::Rotated { oldest })?;
        rotated[..expired.files].iter().try_for_each(|(_, path)| fs::remove_file(path))
    }
}
