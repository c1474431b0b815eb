//! A file, folder or link as envd describes it.

use super::account::{USER, join, last_name};
use crate::agent::protocol::{Entry, EntryKind};
use crate::api::e2b::sandbox::Sandbox;
use crate::job::{Code, Problem};
use crate::services::sessions::SessionPath;
use serde_json::{Value, json};

const FILE: &str = "FILE_TYPE_FILE";
const DIRECTORY: &str = "FILE_TYPE_DIRECTORY";
/// Only for a link that leads nowhere. Any other has its target's type.
const SYMLINK: &str = "FILE_TYPE_SYMLINK";

pub async fn describe(sandbox: &Sandbox, entry: Entry) -> Result<Value, Problem> {
    let file_type = match entry.kind {
        EntryKind::File | EntryKind::Other => FILE,
        EntryKind::Directory => DIRECTORY,
        EntryKind::Symlink => match is_folder(sandbox, &entry.path).await? {
            Some(true) => DIRECTORY,
            Some(false) => FILE,
            None => SYMLINK,
        },
    };
    let mut described = json!({
        "name": last_name(&entry.path), "path": entry.path, "type": file_type, "size": entry.size.to_string(),
        "mode": entry.mode & 0o777, "permissions": permissions(&entry), "owner": USER, "group": USER,
        "modifiedTime": entry.modified,
    });
    if let Some(target) = &entry.target {
        described["isSymlink"] = true.into();
        described["symlinkTarget"] = join(&join(&entry.path, ".."), target).into();
    }
    Ok(described)
}

/// Follows links. `None` if nothing can be reached there.
pub async fn is_folder(sandbox: &Sandbox, path: &str) -> Result<Option<bool>, Problem> {
    // With a slash at its end, a path is followed through a last link, and must name a folder.
    let path = SessionPath::new("path", &format!("{path}/"))?;
    match sandbox.sessions.stat(&sandbox.caller, &sandbox.open, path).await {
        Ok(_) => Ok(Some(true)),
        Err(problem) => match problem.code {
            Code::Invalid => Ok(Some(false)),
            Code::NotFound | Code::Forbidden => Ok(None),
            _ => Err(problem),
        },
    }
}

/// As Go's `FileMode` prints them: `-rw-r--r--`.
fn permissions(entry: &Entry) -> String {
    let mut text = String::from(match entry.kind {
        EntryKind::Directory => 'd',
        EntryKind::Symlink => 'L',
        EntryKind::File | EntryKind::Other => '-',
    });
    for (index, letter) in "rwxrwxrwx".chars().enumerate() {
        text.push(if entry.mode & (0o400 >> index) == 0 { '-' } else { letter });
    }
    text
}
