//! A blob's bytes: a whole file, or a member of an archive.

use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, Read};
use wire::Fd;

/// Reading it consumes this value alone, so a clone can read the same bytes again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Blob {
    pub file: Fd,
    pub offset: u64,
    pub size: u64,
}

impl Blob {
    pub fn whole(file: File) -> io::Result<Self> {
        Ok(Self { offset: 0, size: file.metadata()?.len(), file: Fd::new(file) })
    }
}

impl Read for Blob {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = self.size.min(buffer.len() as u64) as usize;
        let offset = self.offset.try_into().map_err(io::Error::other)?;
        let count = nix::sys::uio::pread(&self.file, &mut buffer[..wanted], offset)?;
        self.offset += count as u64;
        self.size -= count as u64;
        Ok(count)
    }
}
