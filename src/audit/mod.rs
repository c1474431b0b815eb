//! The audit log: one JSON line for each event, each holding the hash of the line before.
//!
//! A line ends in `,"hash":"…"}`, where the hash is the SHA-256 of all that precedes that comma.

mod throttle;
mod verify;
mod writer;

pub use verify::verify;
pub use writer::AuditLog;

use crate::job::{Code, Denied, Network, Status};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

const FORMAT: u32 = 1;
const CURRENT: &str = "audit.jsonl";
/// The last line's place in the chain, which shows lines that were cut off the end.
const HEAD: &str = "audit.head";
const HASH_MARK: &str = ",\"hash\":\"";

/// Never a key, code or output.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event<'a> {
    Start {
        version: &'a str,
        config_sha256: String,
    },
    Reload {
        ok: bool,
        config_sha256: Option<String>,
    },
    Run(Run<'a>),
    Session {
        id: &'a str,
        tenant: &'a str,
        user: Option<&'a str>,
        language: &'a str,
        /// `opened`, `closed` or `expired`.
        step: &'a str,
    },
    Grant {
        id: &'a str,
        tenant: &'a str,
        user: Option<&'a str>,
        tool: &'a str,
        /// `requested`, `approved`, `denied`, `revoked` or `used`.
        step: &'a str,
        /// The tenant that took the step.
        by: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<&'a str>,
    },
    Abuse {
        tenant: &'a str,
        user: Option<&'a str>,
        kind: crate::config::tuning::AbuseKind,
        refused: bool,
    },
    Refusal {
        tenant: &'a str,
        user: Option<&'a str>,
        route: &'a str,
        code: Code,
    },
    /// `unlogged` is how many others came too fast to get a line. The log fills it in.
    LoginFailed {
        peer: &'a str,
        route: &'a str,
        unlogged: u64,
    },
    /// `unlogged` events of one `kind` came too fast to get a line each.
    Suppressed {
        tenant: Option<&'a str>,
        kind: &'a str,
        unlogged: u64,
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        codes: BTreeMap<String, u64>,
    },
    /// Lines before `oldest` have been deleted.
    Rotated {
        oldest: u64,
    },
    /// A crash left this much of an unfinished line, which was cut off.
    Torn {
        bytes: u64,
    },
    /// This many events could not be written.
    Resumed {
        lost: u64,
    },
}

#[derive(Serialize)]
pub struct Run<'a> {
    pub id: &'a str,
    pub tenant: &'a str,
    pub user: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tool: Option<&'a str>,
    pub language: &'a str,
    pub code_sha256: String,
    pub policy: &'a str,
    pub policy_sha256: Option<&'a str>,
    /// Absent after a sandbox fault.
    pub status: Option<Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fault: Option<Code>,
    pub exit_code: Option<i32>,
    pub denied: &'a [Denied],
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network: Option<&'a Network>,
    pub attempts: u32,
    pub cpu_ms: f64,
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// A line's place in the chain.
#[derive(Clone, Debug, PartialEq, Deserialize)]
struct Link {
    seq: u64,
    hash: String,
}

impl Link {
    /// What the first line follows.
    fn origin() -> Self {
        Self { seq: 0, hash: "0".repeat(64) }
    }

    /// Always the same length, so that one write replaces it.
    fn head_text(&self) -> String {
        format!("{:020} {}\n", self.seq, self.hash)
    }

    fn read_head(folder: &Path) -> Option<Self> {
        let text = std::fs::read_to_string(folder.join(HEAD)).ok()?;
        let (seq, hash) = text.trim_end().split_once(' ')?;
        Some(Self { seq: seq.parse().ok()?, hash: hash.to_owned() })
    }
}

/// `audit.N.jsonl`, whose first line is number N, oldest first.
fn rotated_files(folder: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let path = entry?.path();
        let number = |name: &str| name.strip_prefix("audit.")?.strip_suffix(".jsonl")?.parse::<u64>().ok();
        let first = path.file_name().and_then(|name| number(name.to_str()?));
        files.extend(first.map(|first| (first, path)));
    }
    files.sort();
    Ok(files)
}

/// Every file of the log, oldest first.
pub fn files(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let rotated = rotated_files(folder)
        .map_err(|error| anyhow::anyhow!("cannot read {}: {error}", folder.display()))?;
    let current = Some(folder.join(CURRENT)).filter(|path| path.exists());
    let files: Vec<_> = rotated.into_iter().map(|(_, path)| path).chain(current).collect();
    anyhow::ensure!(!files.is_empty(), "{} holds no {CURRENT}", folder.display());
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tuning::Audit;

    fn write(folder: &Path, settings: Audit, lines: u64) {
        let log = AuditLog::open(folder, settings).unwrap();
        (0..lines).for_each(|lost| log.record(&Event::Resumed { lost }));
    }

    #[test]
    fn the_chain_holds_across_rotation_pruning_and_restarts() {
        let folder = tempfile::tempdir().unwrap();
        (0..20).for_each(|_| write(folder.path(), Audit { rotate_kb: 1, keep_files: 2 }, 7));
        let files = files(folder.path()).unwrap();
        assert_eq!(files.len(), 3);
        assert!(verify(folder.path()).unwrap().first > 1);

        std::fs::remove_file(&files[0]).unwrap();
        assert!(verify(folder.path()).is_err());
    }

    #[test]
    fn a_cut_at_any_byte_is_a_torn_line_or_is_found_even_after_a_restart() {
        let folder = tempfile::tempdir().unwrap();
        write(folder.path(), Audit::default(), 3);
        let [log, head] = [CURRENT, HEAD].map(|name| std::fs::read(folder.path().join(name)).unwrap());
        let last_line = log[..log.len() - 1].iter().rposition(|byte| *byte == b'\n').unwrap() + 1;
        for length in (0..log.len()).step_by(7).chain([last_line, log.len() - 1]) {
            std::fs::write(folder.path().join(CURRENT), &log[..length]).unwrap();
            std::fs::write(folder.path().join(HEAD), &head).unwrap();
            assert_eq!(verify(folder.path()).is_ok(), length > last_line, "{length}");
            write(folder.path(), Audit::default(), 1);
            assert_eq!(verify(folder.path()).is_ok(), length > last_line, "{length}, restarted");
        }
    }
}
