//! Files that go into and out of a live session's work folder. PID 1 only opens them; the gateway moves the
//! bytes. The job may be changing the folder meanwhile, so no path is followed through a link.

use super::collect::{names_in, open_beneath};
use super::files::{FileOperation, ListedFile};
use crate::job::{MAX_FILES, WorkPath};
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, renameat};
use nix::sys::stat::{Mode, fstat, fstatat, mkdirat};
use nix::unistd::{UnlinkatFlags, unlinkat};
use privileged::cell::mounts::most_inodes;
use std::io::{Seek, Write};
use std::os::fd::OwnedFd;
use wire::DiskUsage;
use wire::channel::memory_file;

/// An upload has this name until it is whole, so that a failed one replaces nothing.
const UPLOAD: &str = ".cordon-upload";

pub fn disk_usage(work: &OwnedFd) -> nix::Result<DiskUsage> {
    let stat = nix::sys::statfs::fstatfs(work)?;
    Ok(DiskUsage {
        used_bytes: (stat.blocks() - stat.blocks_free()) * stat.block_size() as u64,
        full: stat.blocks_free() == 0 || stat.files_free() == 0,
    })
}

/// Gives the opened file, for those operations that open one.
pub fn perform(
    work: &OwnedFd,
    operation: FileOperation,
    path: &WorkPath,
    disk_mb: u64,
) -> nix::Result<Option<OwnedFd>> {
    let (parent, name) = path.as_str().rsplit_once('/').unwrap_or((".", path.as_str()));
    let parent = || open_beneath(work, parent, OFlag::O_DIRECTORY);
    let abandon = || unlinkat(work, UPLOAD, UnlinkatFlags::NoRemoveDir);
    match operation {
        FileOperation::Read => {
            let file = open_beneath(work, path.as_str(), OFlag::O_RDONLY | OFlag::O_NONBLOCK)?;
            if fstat(&file)?.st_mode & libc::S_IFMT == libc::S_IFREG {
                Ok(Some(file))
            } else {
                Err(Errno::EISDIR)
            }
        }
        FileOperation::BeginUpload => {
            let _ = abandon();
            create(work, UPLOAD).map(Some)
        }
        FileOperation::FinishUpload => {
            make_folders(work, path).and_then(|()| renameat(work, UPLOAD, parent()?, name)).map(|()| None)
        }
        FileOperation::AbandonUpload => abandon().map(|()| None),
        FileOperation::List => list(work, disk_mb).map(Some),
        FileOperation::Remove => unlinkat(parent()?, name, UnlinkatFlags::NoRemoveDir).map(|()| None),
    }
}

/// Up to one more than [`MAX_FILES`], so that the reader can tell.
fn list(work: &OwnedFd, disk_mb: u64) -> nix::Result<OwnedFd> {
    let mut found = Vec::new();
    list_folder(work, "", &mut found, &mut most_inodes(disk_mb))?;
    let mut file = memory_file().map_err(|_| Errno::ENOMEM)?;
    let written =
        file.write_all(&serde_json::to_vec(&found).unwrap_or_default()).and_then(|()| file.rewind());
    written.map(|()| file.into()).map_err(|_| Errno::ENOMEM)
}

/// Leaves out what no [`WorkPath`] could name.
fn list_folder(
    folder: &OwnedFd,
    prefix: &str,
    found: &mut Vec<ListedFile>,
    names_left: &mut u64,
) -> nix::Result<()> {
    for name in names_in(folder, names_left)? {
        let path = format!("{prefix}{}", name.to_string_lossy());
        let Ok(stat) = fstatat(folder, &*name, AtFlags::AT_SYMLINK_NOFOLLOW) else { continue };
        match stat.st_mode & libc::S_IFMT {
            _ if found.len() > MAX_FILES => break,
            _ if &*name == c"__pycache__" || WorkPath::new(&path).is_err() => {}
            libc::S_IFREG => found.push(ListedFile { path, size: stat.st_size as u64 }),
            libc::S_IFDIR => {
                // One that the job has closed or removed has nothing to list.
                let _ = open_beneath(folder, &*name, OFlag::O_DIRECTORY)
                    .and_then(|inner| list_folder(&inner, &(path + "/"), found, names_left));
            }
            _ => {}
        }
    }
    Ok(())
}

pub fn create(work: &OwnedFd, path: &str) -> nix::Result<OwnedFd> {
    open_beneath(work, path, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)
}

pub fn make_folders(work: &OwnedFd, path: &WorkPath) -> nix::Result<()> {
    for folder in path.folders() {
        let (parent, name) = folder.rsplit_once('/').unwrap_or((".", folder));
        match mkdirat(open_beneath(work, parent, OFlag::O_DIRECTORY)?, name, Mode::from_bits_truncate(0o755))
        {
            Ok(()) | Err(Errno::EEXIST) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
