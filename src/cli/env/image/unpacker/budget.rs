//! Counts what has been unpacked, against the limits and the room on the disk, and reports progress.

use super::super::limits::{Limits, check_room};
use super::protocol::Reply;
use anyhow::Result;
use std::cell::Cell;
use std::fs::File;
use std::time::{Duration, Instant};
use wire::channel::Channel;

const REPORT_INTERVAL: Duration = Duration::from_millis(100);

/// What a later layer deletes is not given back, so the work is bounded as well as the result.
pub struct Budget<'a> {
    limits: Limits,
    root: &'a File,
    channel: &'a Channel,
    files: Cell<u64>,
    bytes: Cell<u64>,
    /// The stored size of the layer or archive that is being read.
    input_bytes: Cell<u64>,
    /// The value of `bytes` when that one began.
    bytes_before_input: Cell<u64>,
    last_report: Cell<Instant>,
}

impl<'a> Budget<'a> {
    pub fn new(limits: Limits, root: &'a File, channel: &'a Channel) -> Self {
        Self {
            limits,
            root,
            channel,
            files: Cell::new(0),
            bytes: Cell::new(0),
            input_bytes: Cell::new(u64::MAX),
            bytes_before_input: Cell::new(0),
            last_report: Cell::new(Instant::now()),
        }
    }

    pub fn begin_input(&self, stored_bytes: u64) {
        self.input_bytes.set(stored_bytes);
        self.bytes_before_input.set(self.bytes.get());
    }

    /// Checks that `bytes` more are within the limits, without counting them.
    pub fn check_bytes(&self, bytes: u64) -> Result<()> {
        let total = self.bytes.get().saturating_add(bytes);
        self.limits.check_size(total)?;
        self.limits.check_expansion(self.input_bytes.get(), total - self.bytes_before_input.get())
    }

    pub fn check_room(&self, bytes: u64) -> Result<()> {
        check_room(self.root, bytes)
    }

    pub fn add_bytes(&self, bytes: u64) -> Result<()> {
        self.check_bytes(bytes)?;
        self.bytes.set(self.bytes.get().saturating_add(bytes));
        if self.last_report.get().elapsed() >= REPORT_INTERVAL {
            self.last_report.set(Instant::now());
            self.channel.send(&Reply::Progress { files: self.files.get(), bytes: self.bytes.get() })?;
        }
        Ok(())
    }

    pub fn add_file(&self) -> Result<()> {
        self.files.set(self.files.get() + 1);
        self.limits.check_files(self.files.get())?;
        self.check_room(0)
    }
}
