//! Gives an image the files that programs expect in a cell.

use super::entries::components;
use super::protocol::HIDDEN_FOLDERS;
use super::tree::{Folder, Tree};
use crate::environment::identity_entries;
use crate::job::MIB;
use anyhow::{Context, Result, ensure};
use nix::fcntl::readlinkat;
use nix::sys::stat::SFlag;
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use wire::JOB_ID;
use wire::catalog::RootEntry;

/// In both, a line begins with a name, a password and an id.
const ACCOUNT_FILES: [&str; 2] = ["/etc/passwd", "/etc/group"];
const MAX_ACCOUNT_FILE_BYTES: u64 = 4 * MIB;
const MAX_SYMLINKS_FOLLOWED: usize = 8;

/// Gives whether each of [`HIDDEN_FOLDERS`] has files.
pub fn for_cells(tree: &Tree) -> Result<[bool; HIDDEN_FOLDERS.len()]> {
    make_etc_a_folder(tree).context("cannot make /etc a folder")?;
    for entry in identity_entries() {
        let (RootEntry::File { path, .. } | RootEntry::Link { path, .. }) = &entry else { continue };
        put(tree, path, &entry).with_context(|| format!("cannot write {}", path.display()))?;
    }
    let mut has_files = [false; HIDDEN_FOLDERS.len()];
    for (index, path) in HIDDEN_FOLDERS.iter().enumerate() {
        if let Ok(Some(folder)) = tree.find_folder(&components(path.as_bytes())?) {
            has_files[index] = holds_files(&folder)?;
        }
    }
    Ok(has_files)
}

/// Where /etc is a symlink to a folder, it becomes a folder of symlinks to that one's files.
fn make_etc_a_folder(tree: &Tree) -> Result<()> {
    let root = tree.create_folders(&[])?;
    let linked = tree.find_folder(&[b"etc"]).unwrap_or(None).filter(|folder| folder.path != [b"etc"]);
    root.create_folder(b"etc")?;
    if let Some(linked) = linked {
        let etc = root.child(b"etc")?;
        for name in linked.names()? {
            let mut target = Vec::new();
            for part in linked.path.iter().chain([&name]) {
                target.push(b'/');
                target.extend(part);
            }
            etc.create_symlink(&name, &target)?;
        }
    }
    Ok(())
}

fn put(tree: &Tree, path: &Path, entry: &RootEntry) -> Result<()> {
    let names = components(path.as_os_str().as_bytes())?;
    let (name, parents) = names.split_last().context("it has no name")?;
    let folder = tree.create_folders(parents)?;
    match entry {
        RootEntry::File { content, .. } => {
            let mut content = content.clone();
            if ACCOUNT_FILES.iter().any(|file| Path::new(file) == path) {
                content = merge_accounts(&read_following_symlinks(tree, &names)?, &content);
            }
            Ok(folder.create_file(name, false)?.write_all(&content)?)
        }
        RootEntry::Link { target, .. } => folder.create_symlink(name, target.as_os_str().as_bytes()),
        _ => Ok(()),
    }
}

/// Anything but a regular file is read as empty.
fn read_following_symlinks(tree: &Tree, path: &[&[u8]]) -> Result<Vec<u8>> {
    let mut path = path.join(&b'/');
    let mut content = Vec::new();
    for _ in 0..MAX_SYMLINKS_FOLLOWED {
        let names: Vec<_> =
            path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
        let Some((name, parents)) = names.split_last().filter(|(name, _)| **name != b"..") else { break };
        let Ok(Some(folder)) = tree.find_folder(parents) else { break };
        match folder.file_type(name)? {
            Some(SFlag::S_IFLNK) => {
                let target = readlinkat(&folder.file, *name)?.as_bytes().to_vec();
                path = match target.starts_with(b"/") {
                    true => target,
                    false => [folder.path.join(&b'/'), target].join(&b'/'),
                };
            }
            Some(SFlag::S_IFREG) => {
                folder.open_file(name)?.take(MAX_ACCOUNT_FILE_BYTES + 1).read_to_end(&mut content)?;
                break;
            }
            _ => break,
        }
    }
    ensure!(
        content.len() as u64 <= MAX_ACCOUNT_FILE_BYTES,
        "the image's is larger than the limit of {MAX_ACCOUNT_FILE_BYTES} bytes"
    );
    Ok(content)
}

/// cordon's line for the job replaces any with its name or id. Its other lines are added where the image has
/// neither their name nor their id.
fn merge_accounts(image: &[u8], cordon: &[u8]) -> Vec<u8> {
    let lines =
        |text| <[u8]>::split(text, |byte| *byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
    let mut merged: Vec<&[u8]> = lines(image).collect();
    for own in lines(cordon) {
        let (name, id) = name_and_id(own);
        let clashes = |line: &&[u8]| {
            let (other_name, other_id) = name_and_id(line);
            other_name == name || other_id == id
        };
        if id == Some(JOB_ID) {
            merged.retain(|line| !clashes(line));
        }
        if !merged.iter().any(clashes) {
            merged.push(own);
        }
    }
    let mut content = merged.join(&b'\n');
    content.push(b'\n');
    content
}

fn name_and_id(line: &[u8]) -> (&[u8], Option<u32>) {
    let mut fields = line.split(|byte| *byte == b':').map(<[u8]>::trim_ascii);
    let name = fields.next().unwrap_or_default();
    (name, fields.nth(1).and_then(|id| str::from_utf8(id).ok()?.parse().ok()))
}

/// Empty folders do not count.
fn holds_files(folder: &Folder) -> Result<bool> {
    for name in folder.names()? {
        if folder.file_type(&name)? != Some(SFlag::S_IFDIR) || holds_files(&folder.child(&name)?)? {
            return Ok(true);
        }
    }
    Ok(false)
}
