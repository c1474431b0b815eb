//! A whole tree of files as one stream, from one cell's PID 1 to another's: for a fork, and for a session in memory
//! whose cell has ended. It keeps links, hard links, pipes, empty folders, holes, modes and times of change,
//! and the marks with which an overlay's upper layer hides what is beneath it.
//!
//! The stream is never stored, so it has no version. Each record is a [`Record`] as a line of JSON. A file's is
//! followed by its pieces, each an offset and a length (8 bytes, little-endian) and that many bytes, and last a piece
//! of length 0.

use super::collect::{names_in, open_beneath, open_whatever_its_mode, restore_mode};
use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, readlinkat};
use nix::sys::stat::{
    FchmodatFlags, Mode, SFlag, UtimensatFlags, fchmod, fchmodat, fstatat, futimens, mkdirat, mknodat,
    utimensat,
};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, Whence, linkat, lseek, symlinkat, unlinkat};
use rustix::fs::{XattrFlags, fgetxattr, fsetxattr};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;

/// Each level holds a descriptor and a stack frame.
const MAX_DEPTH: usize = 1000;
/// PID 1 is outside the cell's cgroup, so the paths of hard links, which cost the session nothing, have an allowance.
const LINK_BYTES: usize = 16 << 20;
const LINK_BYTES_PER_DISK_MB: usize = 8 << 10;
const PATH_MAX: usize = libc::PATH_MAX as usize;
const OPAQUE_ATTRIBUTE: &CStr = c"user.overlay.opaque";
const BUFFER_BYTES: usize = 256 * 1024;

#[derive(Serialize, Deserialize)]
enum Record {
    Entry { name: CString, mode: u32, modified: (i64, i64), kind: Kind },
    EndOfFolder,
}

#[derive(Serialize, Deserialize)]
enum Kind {
    /// Its entries follow. In an overlay, an opaque one hides those of the image's folder.
    Folder {
        is_opaque: bool,
    },
    File {
        size: u64,
    },
    /// Another name for the file at this path, which came earlier.
    HardLink(CString),
    Link(CString),
    Pipe,
    /// In an overlay, the image's entry of this name has been removed.
    Whiteout,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Afterwards {
    Keep,
    /// So that files in memory are not there twice.
    Remove,
}

/// Gives whether nothing was left out.
pub fn save(root: &OwnedFd, output: impl Write, afterwards: Afterwards, disk_mb: u64) -> io::Result<bool> {
    let output = BufWriter::with_capacity(BUFFER_BYTES, output);
    let link_bytes_left = LINK_BYTES + LINK_BYTES_PER_DISK_MB * disk_mb as usize;
    let mut saver = Saver { output, afterwards, linked: HashMap::new(), link_bytes_left, is_complete: true };
    saver.folder(root, &[], 0)?;
    saver.output.flush()?;
    Ok(saver.is_complete)
}

struct Saver<W: Write> {
    output: BufWriter<W>,
    afterwards: Afterwards,
    /// The first path of each file that has several, by inode. `None` if its other names must be left out.
    linked: HashMap<u64, Option<CString>>,
    link_bytes_left: usize,
    is_complete: bool,
}

impl<W: Write> Saver<W> {
    fn folder(&mut self, folder: &OwnedFd, prefix: &[u8], depth: usize) -> io::Result<()> {
        for name in names_in(folder, &mut { u64::MAX })? {
            // Beside the scratch folders there are only unfinished uploads, and a file system's own folder.
            let is_sessions =
                depth > 0 || name.to_bytes().iter().all(u8::is_ascii_digit) || *name == *c"root";
            if is_sessions {
                self.entry(folder, &name, prefix, depth)?;
            }
        }
        self.write(&Record::EndOfFolder)
    }

    fn entry(&mut self, folder: &OwnedFd, name: &CStr, prefix: &[u8], depth: usize) -> io::Result<()> {
        let Ok(stat) = fstatat(folder, name, AtFlags::AT_SYMLINK_NOFOLLOW) else { return Ok(()) };
        let mut path = [prefix, name.to_bytes()].concat();
        // One that is this long cannot be linked to, so the rest does not matter.
        path.truncate(PATH_MAX);
        let record = |kind| Record::Entry {
            name: name.to_owned(),
            mode: stat.st_mode & 0o7777,
            modified: (stat.st_mtime, stat.st_mtime_nsec),
            kind,
        };
        match stat.st_mode & libc::S_IFMT {
            libc::S_IFLNK => {
                let target = CString::new(readlinkat(folder, name)?.into_vec())?;
                self.write(&record(Kind::Link(target)))
            }
            libc::S_IFIFO => self.write(&record(Kind::Pipe)),
            libc::S_IFCHR if stat.st_rdev == 0 => self.write(&record(Kind::Whiteout)),
            libc::S_IFREG if self.linked.contains_key(&stat.st_ino) => {
                match self.linked[&stat.st_ino].clone().and_then(|first| self.afford(first)) {
                    Some(first) => self.write(&record(Kind::HardLink(first))),
                    None => {
                        self.is_complete = false;
                        Ok(())
                    }
                }
            }
            kind @ (libc::S_IFREG | libc::S_IFDIR) => {
                let opened = match open_whatever_its_mode(folder, name, &stat) {
                    Ok(opened) if depth < MAX_DEPTH => opened,
                    _ => {
                        self.is_complete = false;
                        return Ok(());
                    }
                };
                if kind == libc::S_IFDIR {
                    let mut value = [0];
                    let is_opaque =
                        fgetxattr(&opened, OPAQUE_ATTRIBUTE, &mut value).is_ok() && value == *b"y";
                    self.write(&record(Kind::Folder { is_opaque }))?;
                    self.folder(&opened, &[&path, &b"/"[..]].concat(), depth + 1)?;
                } else {
                    if stat.st_nlink > 1 {
                        let first = self.afford(CString::new(path)?);
                        self.linked.insert(stat.st_ino, first);
                    }
                    self.write(&record(Kind::File { size: stat.st_size as u64 }))?;
                    self.pieces(opened.try_clone()?.into(), stat.st_size)?;
                }
                self.finish(folder, name, &opened, &stat);
                Ok(())
            }
            // A socket is nothing without the process that listened on it.
            _ => Ok(()),
        }
    }

    /// Gives the path of a hard link's target back, if it fits the allowance.
    fn afford(&mut self, path: CString) -> Option<CString> {
        if path.count_bytes() >= PATH_MAX {
            return None;
        }
        self.link_bytes_left = self.link_bytes_left.checked_sub(path.count_bytes())?;
        Some(path)
    }

    /// Neither step matters to the snapshot, so a failure is passed over.
    fn finish(&self, folder: &OwnedFd, name: &CStr, opened: &OwnedFd, stat: &libc::stat) {
        if self.afterwards == Afterwards::Remove {
            let _ = unlinkat(folder, name, UnlinkatFlags::NoRemoveDir);
        } else {
            let _ = restore_mode(opened, stat);
        }
    }

    fn pieces(&mut self, mut file: File, size: i64) -> io::Result<()> {
        let mut end = 0;
        while let Ok(start) = lseek(&file, end, Whence::SeekData)
            && start < size
        {
            end = lseek(&file, start, Whence::SeekHole)?.min(size);
            let length = (end - start) as u64;
            self.output.write_all([start as u64, length].map(u64::to_le_bytes).as_flattened())?;
            file.seek(SeekFrom::Start(start as u64))?;
            // Padded, in case a process that woke itself has shortened the file.
            copy(&mut (&file).chain(io::repeat(0)).take(length), &mut self.output)?;
        }
        self.output.write_all(&[0; 16])
    }

    fn write(&mut self, record: &Record) -> io::Result<()> {
        serde_json::to_writer(&mut self.output, record)?;
        self.output.write_all(b"\n")
    }
}

/// With `read` and `write` alone. `io::copy` tries calls that PID 1's policy lacks.
fn copy(source: &mut impl Read, target: &mut impl Write) -> io::Result<()> {
    let mut buffer = [0; 64 * 1024];
    loop {
        match source.read(&mut buffer)? {
            0 => return Ok(()),
            count => target.write_all(&buffer[..count])?,
        }
    }
}

/// Adds the snapshot's entries beneath `root`. Folders that exist already are kept, and filled.
pub fn restore(root: &OwnedFd, input: impl Read) -> Result<()> {
    let mut restorer =
        Restorer { root, input: BufReader::with_capacity(BUFFER_BYTES, input), closed: Vec::new() };
    restorer.folder(root)?;
    for (folder, mode) in restorer.closed {
        fchmod(folder, mode)?;
    }
    Ok(())
}

struct Restorer<'a, R> {
    root: &'a OwnedFd,
    input: BufReader<R>,
    /// Folders that their owner may not search. They get their modes last, since a hard link may lead through them.
    closed: Vec<(OwnedFd, Mode)>,
}

impl<R: Read> Restorer<'_, R> {
    fn folder(&mut self, folder: &OwnedFd) -> Result<()> {
        let mut line = Vec::new();
        loop {
            line.clear();
            self.input.read_until(b'\n', &mut line)?;
            let record = serde_json::from_slice(&line).context("the snapshot is cut short")?;
            let Record::Entry { name, mode, modified, kind } = record else { return Ok(()) };
            let modified = TimeSpec::new(modified.0, modified.1);
            match self.entry(folder, &name, Mode::from_bits_truncate(mode), &modified, kind) {
                // The new cell has made this link or pipe itself.
                Err(error) if error.downcast_ref() == Some(&Errno::EEXIST) => {}
                other => other?,
            }
        }
    }

    fn entry(
        &mut self,
        folder: &OwnedFd,
        name: &CStr,
        mode: Mode,
        modified: &TimeSpec,
        kind: Kind,
    ) -> Result<()> {
        match kind {
            Kind::Folder { is_opaque } => {
                // The session has put a folder in the place of `/mnt/data`, which the new cell has made again.
                if nix::fcntl::readlinkat(folder, name).is_ok_and(|target| target == wire::WORK_FOLDER) {
                    unlinkat(folder, name, UnlinkatFlags::NoRemoveDir)?;
                }
                match mkdirat(folder, name, Mode::S_IRWXU) {
                    Ok(()) | Err(Errno::EEXIST) => {}
                    Err(error) => bail!(error),
                }
                let opened = open_beneath(folder, name, OFlag::O_DIRECTORY).map_err(io::Error::from)?;
                if is_opaque {
                    fsetxattr(&opened, OPAQUE_ATTRIBUTE, b"y", XattrFlags::empty())
                        .map_err(io::Error::from)?;
                }
                self.folder(&opened)?;
                futimens(&opened, modified, modified)?;
                if mode.contains(Mode::S_IXUSR) {
                    fchmod(opened, mode)?;
                } else {
                    self.closed.push((opened, mode));
                }
            }
            Kind::File { size } => {
                let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_NONBLOCK;
                let mut file = File::from(open_beneath(folder, name, flags).map_err(io::Error::from)?);
                self.pieces(&mut file)?;
                file.set_len(size)?;
                fchmod(&file, mode)?;
                futimens(&file, modified, modified)?;
            }
            Kind::HardLink(path) => {
                let first = open_beneath(self.root, &*path, OFlag::O_PATH)?;
                let by_descriptor = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&first));
                linkat(folder, &*by_descriptor, folder, name, AtFlags::AT_SYMLINK_FOLLOW)?;
            }
            Kind::Link(target) => {
                symlinkat(&*target, folder, name)?;
                utimensat(folder, name, modified, modified, UtimensatFlags::NoFollowSymlink)?;
            }
            Kind::Whiteout => mknodat(folder, name, SFlag::S_IFCHR, mode, 0)?,
            Kind::Pipe => {
                mknodat(folder, name, SFlag::S_IFIFO, mode, 0)?;
                // The umask has narrowed it. No process runs in the cell yet, so the name is still this pipe's.
                fchmodat(folder, name, mode, FchmodatFlags::FollowSymlink)?;
            }
        }
        Ok(())
    }

    fn pieces(&mut self, file: &mut File) -> io::Result<()> {
        loop {
            let mut numbers = [[0; 8]; 2];
            self.input.read_exact(numbers.as_flattened_mut())?;
            let [offset, length] = numbers.map(u64::from_le_bytes);
            if length == 0 {
                return Ok(());
            }
            file.seek(SeekFrom::Start(offset))?;
            copy(&mut (&mut self.input).take(length), file)?;
        }
    }
}
