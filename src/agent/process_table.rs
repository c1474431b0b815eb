//! The processes of the cell, as `/proc` shows them. Under a policy that hides it, there seem to be none.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs;

pub struct ProcessTable(Vec<Row>);

struct Row {
    pid: i32,
    parent: i32,
    /// The process that last called `setsid` among it and its ancestors.
    leader: i32,
}

impl ProcessTable {
    pub fn read() -> Self {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        Self(entries.filter_map(|entry| read_row(entry.file_name().to_str()?.parse().ok()?)).collect())
    }

    pub fn led_by(&self, leader: i32) -> Vec<i32> {
        self.0.iter().filter(|row| row.leader == leader).map(|row| row.pid).collect()
    }

    /// Signals `roots` and their descendants. One that is not included is passed over with its own descendants.
    pub fn signal_trees(&self, roots: Vec<i32>, is_included: impl Fn(i32) -> bool, signal: Signal) {
        let mut found = roots;
        let mut next = 0;
        while let Some(parent) = found.get(next).copied() {
            for row in &self.0 {
                if row.parent == parent && is_included(row.pid) && !found.contains(&row.pid) {
                    found.push(row.pid);
                }
            }
            next += 1;
        }
        for pid in found {
            // It may have just ended.
            let _ = kill(Pid::from_raw(pid), signal);
        }
    }
}

fn read_row(pid: i32) -> Option<Row> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    // The name can hold anything. After it come the state, the parent, the process group and the leader.
    let after_name = String::from_utf8_lossy(stat.rsplit(|byte| *byte == b')').next()?).into_owned();
    let field = |index| after_name.split_whitespace().nth(index)?.parse().ok();
    Some(Row { pid, parent: field(1)?, leader: field(3)? })
}
