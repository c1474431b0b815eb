//! Reads the entries of a tar archive, with bounds on everything that it holds.

use super::budget::Budget;
use crate::job::{MIB, quoted};
use anyhow::{Context, Result, bail, ensure};
use std::cell::Cell;
use std::io::{self, Read};

pub const BLOCK_BYTES: u64 = 512;
/// For one entry's long names, PAX records and sparse map, which are kept in memory.
pub const MAX_HEADER_BYTES: u64 = MIB;

pub type Entry<'a, 'r> = tar::Entry<'a, Metered<'r>>;

/// Counts every byte of an archive against the budget.
pub struct Metered<'a> {
    input: &'a mut dyn Read,
    budget: &'a Budget<'a>,
    position: u64,
    /// How much more the headers that are being read may take. `None` while an entry's content is read.
    header_allowance: &'a Cell<Option<u64>>,
}

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut count = self.input.read(buffer)?;
        if let Some(allowance) = self.header_allowance.get() {
            if count == 0 {
                // Some tools leave out the padding after the last file, and Docker accepts that.
                count =
                    buffer.len().min((self.position.next_multiple_of(BLOCK_BYTES) - self.position) as usize);
                buffer[..count].fill(0);
            }
            let Some(left) = allowance.checked_sub(count as u64) else {
                return Err(io::Error::other(format!(
                    "an entry's headers are larger than the limit of {MAX_HEADER_BYTES} bytes"
                )));
            };
            self.header_allowance.set(Some(left));
        }
        self.position += count as u64;
        self.budget.add_bytes(count as u64).map_err(io::Error::other)?;
        Ok(count)
    }
}

/// Reads `input` to its end.
pub fn for_each(
    input: &mut dyn Read,
    budget: &Budget,
    mut visit: impl FnMut(&mut Entry) -> Result<()>,
) -> Result<()> {
    let header_allowance = Cell::new(Some(MAX_HEADER_BYTES));
    let mut archive =
        tar::Archive::new(Metered { input, budget, position: 0, header_allowance: &header_allowance });
    for entry in archive.entries()? {
        let mut entry = entry.context("cannot read it as a tar archive")?;
        header_allowance.set(None);
        let name = quoted(&String::from_utf8_lossy(&entry.path_bytes()));
        let mut read_entry = || -> Result<()> {
            budget.add_file()?;
            // The stated size refuses most bombs before any of their content is read.
            budget.check_bytes(entry.size())?;
            if !entry.header().entry_type().is_pax_global_extensions() {
                visit(&mut entry)?;
            }
            io::copy(&mut entry, &mut io::sink())?;
            Ok(())
        };
        read_entry().with_context(|| format!("the entry {name}"))?;
        header_allowance.set(Some(MAX_HEADER_BYTES));
    }
    header_allowance.set(None);
    io::copy(&mut archive.into_inner(), &mut io::sink()).context("after the last entry")?;
    Ok(())
}

/// The names along a path in an archive. A leading `/` means the archive's own root.
pub fn components(path: &[u8]) -> Result<Vec<&[u8]>> {
    ensure!(
        path.len() < libc::PATH_MAX as usize,
        "the path is longer than the limit of {} bytes",
        libc::PATH_MAX
    );
    let mut names = Vec::new();
    for name in path.split(|byte| *byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => bail!("the path has `..`, which could lead outside the image"),
            _ => names.push(name),
        }
    }
    Ok(names)
}
