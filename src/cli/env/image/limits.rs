//! How large an image may be.

use crate::job::MIB;
use anyhow::{Result, ensure};
use indicatif::HumanBytes;
use nix::sys::statvfs::fstatvfs;
use serde::{Deserialize, Serialize};
use std::os::fd::AsFd;

const DEFAULT_MAX_BYTES: u64 = 16 * 1024 * MIB;
const DEFAULT_MAX_FILES: u64 = 1_000_000;
/// Real layers expand to 2 to 5 times their size, and gzipped zeros to 1,000 times.
const MAX_EXPANSION: u64 = 200;
/// Up to this size, a layer may expand by any factor.
const HARMLESS_BYTES: u64 = 512 * MIB;
/// What stays free on the disk, or a twentieth of the disk if that is less.
const RESERVED_BYTES: u64 = 512 * MIB;
const RESERVED_INODES: u64 = 10_000;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Limits {
    max_bytes: u64,
    max_files: u64,
    /// An operator who states a size accepts any compression ratio within it.
    checks_expansion: bool,
}

impl Limits {
    pub fn new(max_bytes: Option<u64>, max_files: Option<u64>) -> Self {
        Self {
            max_bytes: max_bytes.unwrap_or(DEFAULT_MAX_BYTES),
            max_files: max_files.unwrap_or(DEFAULT_MAX_FILES),
            checks_expansion: max_bytes.is_none(),
        }
    }

    pub fn check_size(&self, bytes: u64) -> Result<()> {
        ensure!(
            bytes <= self.max_bytes,
            "the image is larger than the limit of {}; if you trust it, raise --max-size",
            HumanBytes(self.max_bytes)
        );
        Ok(())
    }

    pub fn check_files(&self, files: u64) -> Result<()> {
        ensure!(
            files <= self.max_files,
            "the image has more than the limit of {} files; if you trust it, raise --max-files",
            self.max_files
        );
        Ok(())
    }

    pub fn check_expansion(&self, packed_bytes: u64, unpacked_bytes: u64) -> Result<()> {
        let allowed = packed_bytes.saturating_mul(MAX_EXPANSION).max(HARMLESS_BYTES);
        ensure!(
            !self.checks_expansion || unpacked_bytes <= allowed,
            "{} expand to more than the limit of {}, as a decompression bomb does; if you trust the image, give \
             --max-size",
            HumanBytes(packed_bytes),
            HumanBytes(allowed)
        );
        Ok(())
    }
}

/// Refuses to write `bytes` more if that would nearly fill the disk that `file` is on.
pub fn check_room(file: impl AsFd, bytes: u64) -> Result<()> {
    const REMEDY: &str = "make room, or set [sandbox] packages_dir to a folder on a larger disk";
    let disk = fstatvfs(file)?;
    let free = disk.blocks_available().saturating_mul(disk.fragment_size());
    let reserved = RESERVED_BYTES.min(disk.blocks().saturating_mul(disk.fragment_size()) / 20);
    // A file system with no fixed number of blocks or inodes reports a total of 0.
    ensure!(
        disk.blocks() == 0 || free >= bytes.saturating_add(reserved),
        "the disk would be nearly full, with only {} free; {REMEDY}",
        HumanBytes(free)
    );
    ensure!(
        disk.files_available() >= RESERVED_INODES.min(disk.files() / 20),
        "the disk has nearly run out of inodes; {REMEDY}"
    );
    Ok(())
}
