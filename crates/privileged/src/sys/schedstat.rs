//! A thread's scheduler statistics, from `/proc/TID/schedstat`.

use serde::{Deserialize, Serialize};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct SchedStat {
    /// Time on a core.
    pub run: Duration,
    /// Time in a run queue, waiting for a core.
    pub wait: Duration,
}

impl SchedStat {
    /// `None` if the thread is gone, or the kernel was built without `CONFIG_SCHED_INFO`.
    pub fn open(thread: u32) -> Option<File> {
        File::open(format!("/proc/{thread}/schedstat")).ok()
    }

    /// `None` once the thread has been reaped.
    pub fn read(file: &File) -> Option<Self> {
        let mut bytes = [0; 96];
        let length = file.read_at(&mut bytes, 0).ok()?;
        let mut fields = std::str::from_utf8(&bytes[..length]).ok()?.split_whitespace();
        let run = Duration::from_nanos(fields.next()?.parse().ok()?);
        let wait = Duration::from_nanos(fields.next()?.parse().ok()?);
        Some(Self { run, wait })
    }

    pub fn since(self, earlier: Self) -> Self {
        Self { run: self.run.saturating_sub(earlier.run), wait: self.wait.saturating_sub(earlier.wait) }
    }
}
