//! Files that go into and out of a live session's work folder. PID 1 only opens them; the gateway moves the
//! bytes. The job may be changing the folder meanwhile, so no path is followed through a link.

use super::collect::{most_names, names_in, open_beneath};
use super::files::ListedFile;
use crate::archive::Extent;
use crate::job::{MAX_FILES, WorkPath};
use crate::memory_file::memory_file;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, renameat};
use nix::sys::stat::{Mode, fchmod, fstat, fstatat, mkdirat};
use nix::unistd::{UnlinkatFlags, unlinkat};
use std::fs::File;
use std::io::{Seek, Write};
use std::os::fd::OwnedFd;
use wire::DiskUsage;

/// An upload has this name and a number until it is whole, so that a failed one replaces nothing.
const UPLOAD: &str = ".cordon-upload-";

pub fn disk_usage(work: &OwnedFd) -> nix::Result<DiskUsage> {
    let stat = nix::sys::statfs::fstatfs(work)?;
    Ok(DiskUsage {
        used_bytes: (stat.blocks() - stat.blocks_free()) * stat.block_size() as u64,
        full: stat.blocks_free() == 0 || stat.files_free() == 0,
    })
}

/// It is the first of [`wire::catalog::SCRATCH_FOLDERS`], which are named by their numbers there.
pub fn work_folder_in(storage: &OwnedFd) -> nix::Result<OwnedFd> {
    open_beneath(storage, "0", OFlag::O_DIRECTORY)
}

pub fn open(work: &OwnedFd, path: &WorkPath) -> nix::Result<OwnedFd> {
    let file = open_beneath(work, path.as_str(), OFlag::O_RDONLY | OFlag::O_NONBLOCK)?;
    if fstat(&file)?.st_mode & libc::S_IFMT == libc::S_IFREG { Ok(file) } else { Err(Errno::EISDIR) }
}

pub fn remove(work: &OwnedFd, path: &WorkPath) -> nix::Result<()> {
    let (parent, name) = parent_and_name(work, path)?;
    unlinkat(parent, name, UnlinkatFlags::NoRemoveDir)
}

pub fn begin_upload(storage: &OwnedFd, number: u64) -> nix::Result<OwnedFd> {
    create(storage, &format!("{UPLOAD}{number}"))
}

/// A file that it replaces passes on its mode.
pub fn finish_upload(storage: &OwnedFd, number: u64, work: &OwnedFd, path: &WorkPath) -> anyhow::Result<()> {
    let upload = &*format!("{UPLOAD}{number}");
    make_folders(work, path)?;
    let (parent, name) = parent_and_name(work, path)?;
    let mode = match fstatat(&parent, name, AtFlags::AT_SYMLINK_NOFOLLOW) {
        Ok(old) if old.st_mode & libc::S_IFMT == libc::S_IFREG => Mode::from_bits_truncate(old.st_mode),
        _ => Mode::from_bits_truncate(0o644),
    };
    let file = File::from(open_beneath(storage, upload, OFlag::O_RDONLY)?);
    fchmod(&file, mode)?;
    match renameat(storage, upload, &parent, name) {
        // Landlock's first ABI lets no file move to another folder.
        Err(Errno::EXDEV) => {
            let copy = File::from(create(&parent, upload)?);
            let content = Extent { offset: 0, size: file.metadata()?.len(), executable: false };
            let placed = content.copy(&file, &copy).and_then(|()| {
                Ok(fchmod(&copy, mode).and_then(|()| renameat(&parent, upload, &parent, name))?)
            });
            if placed.is_err() {
                abandon_upload(&parent, number)?;
            }
            placed?;
            Ok(abandon_upload(storage, number)?)
        }
        moved => Ok(moved?),
    }
}

pub fn abandon_upload(folder: &OwnedFd, number: u64) -> nix::Result<()> {
    unlinkat(folder, &*format!("{UPLOAD}{number}"), UnlinkatFlags::NoRemoveDir)
}

pub fn remove_uploads(storage: &OwnedFd) -> nix::Result<()> {
    for name in names_in(storage, &mut { u64::MAX })? {
        if name.to_bytes().starts_with(UPLOAD.as_bytes()) {
            unlinkat(storage, &*name, UnlinkatFlags::NoRemoveDir)?;
        }
    }
    Ok(())
}

fn parent_and_name<'a>(work: &OwnedFd, path: &'a WorkPath) -> nix::Result<(OwnedFd, &'a str)> {
    let (parent, name) = path.as_str().rsplit_once('/').unwrap_or((".", path.as_str()));
    Ok((open_beneath(work, parent, OFlag::O_DIRECTORY)?, name))
}

/// Up to one more than [`MAX_FILES`], so that the reader can tell.
pub fn list(work: &OwnedFd, disk_mb: u64) -> nix::Result<OwnedFd> {
    let mut found = Vec::new();
    list_folder(work, "", &mut found, &mut most_names(disk_mb))?;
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
