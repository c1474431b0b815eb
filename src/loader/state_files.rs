//! Tells cordon's own files from other people's, so that a mistyped state folder is not given to the gateway.

use crate::audit::SIGNER_FOLDER;
use crate::config::Config;
use crate::disk::DISKS_FOLDER;
use crate::runtime::CACHES_IN_STATE;
use anyhow::{Result, bail};
use std::ffi::OsString;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

/// Every daemon writes these as it starts, so a folder that has one has been a state folder before.
const MARKERS: [&str; 2] = ["cordon.node", "audit.head"];
const OTHER_FILES: [&str; 13] = [
    "api-key",
    "api-key.retired",
    "audit.jsonl",
    "environments.json",
    "environments.json.new",
    "reload.json",
    "reload.json.new",
    "sessions",
    "usage-unsent.json",
    "usage-unsent.json.new",
    SIGNER_FOLDER,
    DISKS_FOLDER,
    CACHES_IN_STATE,
];
const DATABASES: [&str; 2] = ["cordon.db", "cordon.meters.db"];
/// What SQLite adds to a database's name for the files beside it.
const DATABASE_SUFFIXES: [&str; 4] = ["", "-wal", "-shm", "-journal"];
/// A rotated audit log is `audit.N.jsonl`, with N padded to this many digits.
const ROTATED_DIGITS: usize = 12;
const USUAL_SOCKET: &str = "cordon.sock";
/// The root of a new file system has this folder.
const FILE_SYSTEM_FOLDER: &str = "lost+found";

/// The names of the gateway's own files in `folder`, whose path has no links.
///
/// Fails if the folder is new to cordon and holds anything that the configuration does not account for.
pub fn own_files(folder: &Path, config: &Config, trusted: &[PathBuf]) -> Result<Vec<OsString>> {
    let rule_dir = config.guard.rule_dir.as_ref().and_then(|path| path.canonicalize().ok());
    let configured_socket = config.server.socket.as_deref().and_then(Path::file_name);
    let socket_name = configured_socket.unwrap_or(USUAL_SOCKET.as_ref());
    let mut own = Vec::new();
    let mut foreign = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        let (name, path) = (entry.file_name(), entry.path());
        let holds_rules = rule_dir.as_ref().is_some_and(|rules| rules.starts_with(&path));
        // The daemon's socket can be there before it starts: systemd makes it, or a crash leaves it.
        let is_own_socket = entry.file_type()?.is_socket() && name == socket_name;
        if trusted.contains(&path) || holds_rules || is_own_socket || name == FILE_SYSTEM_FOLDER {
            continue;
        }
        if name.to_str().is_some_and(is_own_name) {
            own.push(name);
        } else {
            foreign.push(name);
        }
    }
    let was_state_folder = MARKERS.iter().any(|marker| own.iter().any(|name| name == marker));
    if !was_state_folder && let Some(name) = foreign.iter().min() {
        bail!(
            "it holds {name:?}, which is not cordon's, and the gateway could replace it; name an empty folder, or a \
             new one"
        );
    }
    Ok(own)
}

fn is_own_name(name: &str) -> bool {
    if MARKERS.contains(&name) || OTHER_FILES.contains(&name) {
        return true;
    }
    for database in DATABASES {
        if name.strip_prefix(database).is_some_and(|suffix| DATABASE_SUFFIXES.contains(&suffix)) {
            return true;
        }
    }
    match name.strip_prefix("audit.").and_then(|rest| rest.strip_suffix(".jsonl")) {
        Some(number) => number.len() >= ROTATED_DIGITS && number.bytes().all(|byte| byte.is_ascii_digit()),
        None => false,
    }
}
