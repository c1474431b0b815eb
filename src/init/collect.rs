//! Collects the regular files that a job made or changed. A job's processes are dead by now; a
//! session's may not be, but can only spoil its own listing.

use crate::archive::{self, Extent};
use crate::job::{MAX_FILES, MIB, ReturnFiles, WorkPath};
use anyhow::{Context, Result};
use nix::NixPath;
use nix::dir::Dir;
use nix::fcntl::{AtFlags, OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::stat::{FchmodatFlags, Mode, fchmod, fchmodat, fstatat};
use nix::sys::time::TimeSpec;
use nix::time::ClockId;
use privileged::cell::mounts::most_inodes;
use sha2::{Digest, Sha256};
use std::collections::HashMap;
use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

/// The most that one job returns, whatever its disk holds.
pub const MAX_RETURNED_MB: u64 = 64;
/// The most that one walk looks at. PID 1 remembers each file of a session, and no limit of the job's covers that.
const MAX_NAMES: u64 = 250_000;
const CACHES: [&CStr; 5] = [c"__pycache__", c".pytest_cache", c".mypy_cache", c".ruff_cache", c".cache"];

/// What counts as unchanged.
pub enum Baseline {
    /// The files that a job was given. Collecting takes out each one that it finds.
    Given { archive: File, extents: HashMap<Vec<u8>, Extent> },
    /// A session's files, as they were last seen.
    Seen(HashMap<PathKey, Stamp>),
}

/// Stands for a path, which can be 64 times as long: no limit of the job's covers PID 1's memory.
pub type PathKey = [u8; 32];

pub fn key(path: &[u8]) -> PathKey {
    Sha256::digest(path).into()
}

/// Inode, size and time of last change.
pub type Stamp = (u64, i64, i64, i64);

pub fn stamp(stat: &libc::stat) -> Stamp {
    (stat.st_ino, stat.st_size, stat.st_ctime, stat.st_ctime_nsec)
}

/// Stamps come from a clock that ticks every few milliseconds, and runs can be closer together than that. So this
/// waits for the tick after the newest, from which on any change gives another stamp.
pub fn wait_for_clock_tick<'a>(stamps: impl IntoIterator<Item = &'a Stamp>) {
    const LONGEST_TICK_MS: usize = 10;
    let newest =
        stamps.into_iter().map(|&(.., seconds, nanoseconds)| TimeSpec::new(seconds, nanoseconds)).max();
    for _ in 0..LONGEST_TICK_MS {
        if !ClockId::CLOCK_REALTIME_COARSE.now().is_ok_and(|now| Some(now) <= newest) {
            break;
        }
        // PID 1's policy has no call for sleeping, so this polls nothing for a millisecond.
        let _ = nix::poll::poll(&mut [], 1u8);
    }
}

/// Opens `path` without following a link or leaving `folder` or its file system.
pub fn open_beneath(folder: impl AsFd, path: &(impl NixPath + ?Sized), flags: OFlag) -> nix::Result<OwnedFd> {
    let resolve =
        ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_NO_SYMLINKS | ResolveFlag::RESOLVE_NO_XDEV;
    let mode = Mode::from_bits_truncate(if flags.contains(OFlag::O_CREAT) { 0o644 } else { 0 });
    openat2(folder, path, OpenHow::new().flags(flags | OFlag::O_CLOEXEC).mode(mode).resolve(resolve))
}

/// Opens a regular file or a folder for reading. If its mode forbids that, it is first opened to its owner,
/// until [`restore_mode`].
pub fn open_whatever_its_mode(folder: &OwnedFd, name: &CStr, stat: &libc::stat) -> nix::Result<OwnedFd> {
    if is_closed_to_owner(stat) {
        // Not by name: a link put in its place could lead through this process's own /proc/self.
        let held = open_beneath(folder, name, OFlag::O_PATH)?;
        let path = format!("/proc/self/fd/{}", held.as_raw_fd());
        fchmodat(folder, &*path, Mode::S_IRWXU, FchmodatFlags::FollowSymlink)?;
    }
    open_beneath(folder, name, OFlag::O_RDONLY | OFlag::O_NONBLOCK)
}

/// Undoes what [`open_whatever_its_mode`] did. For a folder, call it once its entries have been read.
pub fn restore_mode(opened: impl AsFd, stat: &libc::stat) -> nix::Result<()> {
    if is_closed_to_owner(stat) {
        fchmod(opened, Mode::from_bits_truncate(stat.st_mode))?;
    }
    Ok(())
}

fn is_closed_to_owner(stat: &libc::stat) -> bool {
    let needed = if stat.st_mode & libc::S_IFMT == libc::S_IFDIR { 0o500 } else { 0o400 };
    stat.st_mode & needed != needed
}

pub fn most_names(disk_mb: u64) -> u64 {
    most_inodes(disk_mb).min(MAX_NAMES)
}

/// A folder's names in order, as many as `allowance` has left.
pub fn names_in(folder: &OwnedFd, allowance: &mut u64) -> nix::Result<Vec<CString>> {
    let mut listing = Dir::from_fd(open_beneath(folder, ".", OFlag::O_DIRECTORY)?)?;
    let names = listing.iter().map(|entry| entry.map(|entry| entry.file_name().to_owned()));
    let names = names.filter(|name| !matches!(name.as_ref().map(|name| name.to_bytes()), Ok(b"." | b"..")));
    let mut names: Vec<CString> = names.take(*allowance as usize).collect::<Result<_, _>>()?;
    *allowance -= names.len() as u64;
    names.sort();
    Ok(names)
}

/// Writes them to `output` as an archive. Returns whether none was left out for size, number or depth.
pub fn changed_files(
    work: &OwnedFd,
    baseline: &mut Baseline,
    output: &File,
    disk_mb: u64,
    returned: ReturnFiles,
    most_returned_mb: u64,
) -> Result<bool> {
    let mut walk = Walk {
        baseline,
        seen: HashMap::new(),
        output,
        returned,
        device: nix::sys::stat::fstat(work)?.st_dev,
        // Holes and hard links let files add up to more than the disk.
        bytes_left: disk_mb.min(most_returned_mb) * MIB,
        files_left: MAX_FILES,
        names_left: most_names(disk_mb),
        complete: true,
    };
    fchmod(work, Mode::from_bits_truncate(0o755))?;
    walk.folder(work, &[], 1).context("cannot collect the job's files")?;
    let Walk { seen, complete, .. } = walk;
    match baseline {
        Baseline::Seen(known) => {
            wait_for_clock_tick(seen.values());
            *known = seen;
        }
        Baseline::Given { extents, .. } if !extents.is_empty() => {
            let gone: Vec<_> = extents.keys().map(Vec::as_slice).collect();
            archive::append(output, "", &gone.join(&0), false)?;
        }
        Baseline::Given { .. } => {}
    }
    Ok(complete)
}

struct Walk<'a> {
    baseline: &'a mut Baseline,
    seen: HashMap<PathKey, Stamp>,
    output: &'a File,
    returned: ReturnFiles,
    device: libc::dev_t,
    bytes_left: u64,
    files_left: usize,
    /// A live session could otherwise move a folder ahead of the walk for ever.
    names_left: u64,
    complete: bool,
}

impl Walk<'_> {
    fn folder(&mut self, folder: &OwnedFd, prefix: &[u8], depth: usize) -> Result<()> {
        let names = names_in(folder, &mut self.names_left)?;
        self.complete &= self.names_left > 0;
        for name in names.iter().map(CString::as_c_str) {
            let Ok(stat) = fstatat(folder, name, AtFlags::AT_SYMLINK_NOFOLLOW) else { continue };
            let is_folder = match stat.st_mode & libc::S_IFMT {
                _ if stat.st_dev != self.device => continue,
                libc::S_IFDIR if !CACHES.contains(&name) => true,
                libc::S_IFREG => false,
                _ => continue,
            };
            let path = [prefix, name.to_bytes()].concat();
            if path.len() > WorkPath::MAX_BYTES || depth > WorkPath::MAX_DEPTH {
                self.complete = false;
                continue;
            }
            if let (Baseline::Seen(known), false) = (&*self.baseline, is_folder) {
                let key = key(&path);
                self.seen.insert(key, stamp(&stat));
                if known.get(&key) == Some(&stamp(&stat)) {
                    continue;
                }
            }
            if !is_folder && self.returned == ReturnFiles::None {
                continue;
            }
            let opened = open_whatever_its_mode(folder, name, &stat)?;
            if is_folder {
                let walked = self.folder(&opened, &[&path, &b"/"[..]].concat(), depth + 1);
                restore_mode(&opened, &stat)?;
                walked?;
            } else {
                restore_mode(&opened, &stat)?;
                if is_closed_to_owner(&stat) && matches!(self.baseline, Baseline::Seen(_)) {
                    // Changing its mode has changed its stamp.
                    self.seen.insert(key(&path), stamp(&nix::sys::stat::fstat(&opened)?));
                }
                let content =
                    Extent { offset: 0, size: stat.st_size as u64, executable: stat.st_mode & 0o100 != 0 };
                self.file(&opened.into(), &path, content)?;
            }
        }
        Ok(())
    }

    fn file(&mut self, file: &File, path: &[u8], content: Extent) -> Result<()> {
        let size = content.size;
        // By content: timestamps are too coarse to show a change made just after the start.
        if let Baseline::Given { archive, extents } = self.baseline
            && let Some(given) = extents.remove(path).filter(|given| given.size == size)
            && given.read(archive)? == content.read(file)?
        {
            return Ok(());
        }
        let names_only = self.returned == ReturnFiles::Names;
        if self.files_left == 0 || (size > self.bytes_left && !names_only) {
            self.complete = false;
            return Ok(());
        }
        self.files_left -= 1;
        if names_only {
            self.output.write_all(&archive::header(path, 8, content.executable))?;
            return Ok(self.output.write_all(&size.to_le_bytes())?);
        }
        self.bytes_left -= size;
        self.output.write_all(&archive::header(path, size, content.executable))?;
        Ok(content.copy(file, self.output)?)
    }
}
