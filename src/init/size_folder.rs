//! Writes the files that tell a job its size. Those for the default limits are written while the cell waits, so
//! that most jobs wait for none.

use super::collect::open_beneath;
use super::size_files::{PROCESSOR_FILE, Processor, SizeFile, size_files};
use crate::job::Size;
use anyhow::Result;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, OpenHow, openat2};
use nix::sys::stat::{Mode, mkdirat};
use nix::time::{ClockId, clock_gettime};
use nix::unistd::linkat;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;

pub struct SizeFolder {
    processor: Processor,
    boot_time: i64,
    /// For the default size. It has one core, so any other size has all of these paths too.
    written: Vec<SizeFile>,
}

impl SizeFolder {
    pub fn prepare(folder: &OwnedFd) -> Result<Self> {
        // PID 1's filter allows no other call that opens a file.
        let mut json = Vec::new();
        File::from(openat2(AT_FDCWD, PROCESSOR_FILE, OpenHow::new())?).read_to_end(&mut json)?;
        let processor = serde_json::from_slice(&json)?;
        let boot_time =
            (clock_gettime(ClockId::CLOCK_REALTIME)? - clock_gettime(ClockId::CLOCK_BOOTTIME)?).tv_sec();
        let written = size_files(Size::default(), &processor, boot_time);
        for file in &written {
            create(folder, file)?;
        }
        Ok(Self { processor, boot_time, written })
    }

    pub fn show(&self, folder: &OwnedFd, size: Size) -> Result<()> {
        if size == Size::default() {
            return Ok(());
        }
        for file in size_files(size, &self.processor, self.boot_time) {
            match self.written.iter().find(|old| old.paths == file.paths) {
                Some(old) if old.text == file.text => {}
                // In place, since three of them are also mounted in /proc.
                Some(_) => {
                    File::from(open_beneath(folder, &*file.paths[0], OFlag::O_WRONLY | OFlag::O_TRUNC)?)
                        .write_all(file.text.as_bytes())?
                }
                None => create(folder, &file)?,
            }
        }
        Ok(())
    }
}

fn create(folder: &OwnedFd, SizeFile { paths, text }: &SizeFile) -> Result<()> {
    let path = paths[0].as_str();
    let open = || open_beneath(folder, path, OFlag::O_WRONLY | OFlag::O_CREAT);
    let file = match open() {
        Err(Errno::ENOENT) => {
            make_parents(folder, path)?;
            open()?
        }
        other => other?,
    };
    File::from(file).write_all(text.as_bytes())?;
    for other in &paths[1..] {
        linkat(folder, path, folder, other.as_str(), AtFlags::empty())?;
    }
    Ok(())
}

fn make_parents(folder: &OwnedFd, path: &str) -> nix::Result<()> {
    for (end, _) in path.match_indices('/') {
        match mkdirat(folder, &path[..end], Mode::from_bits_truncate(0o755)) {
            Ok(()) | Err(Errno::EEXIST) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
