//! Where each member lies in an `oci-archive` or `docker-archive` file. Nothing is extracted.

use super::budget::Budget;
use super::decompress::{BUFFER_BYTES, decompress};
use super::entries::{self, Entry};
use anyhow::{Result, ensure};
use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use tar::EntryType;

pub const MAX_NAME_BYTES: usize = 1024;
const MAX_MEMBERS: usize = 50_000;
const MAX_LINKS_FOLLOWED: usize = 8;

#[derive(Default)]
pub struct Members(HashMap<String, Member>);

enum Member {
    File {
        offset: u64,
        size: u64,
    },
    /// `docker save` stores a layer that occurs twice as a link.
    Link(String),
}

/// Writes what is read through it to a file.
struct Copying<'a> {
    input: &'a mut dyn Read,
    copy: File,
    budget: &'a Budget<'a>,
}

impl Read for Copying<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.budget.check_room(count as u64).map_err(std::io::Error::other)?;
        self.copy.write_all(&buffer[..count])?;
        Ok(count)
    }
}

impl Members {
    /// Returns whether the archive was copied to `scratch`, because its members cannot be read in place.
    pub fn read(&mut self, archive: File, scratch: File, budget: &Budget) -> Result<bool> {
        let metadata = archive.metadata()?;
        if metadata.is_file() {
            budget.begin_input(metadata.len());
        }
        let mut input = decompress(archive)?;
        if metadata.is_file() && !input.was_compressed {
            entries::for_each(&mut input.reader, budget, |entry| self.add(entry))?;
            return Ok(false);
        }
        let copying = Copying { input: &mut input.reader, copy: scratch, budget };
        let mut buffered = std::io::BufReader::with_capacity(BUFFER_BYTES, copying);
        entries::for_each(&mut buffered, budget, |entry| self.add(entry))?;
        Ok(true)
    }

    /// Gives its offset and size.
    pub fn find(&self, name: &str) -> Option<(u64, u64)> {
        let mut name = &normalised(name);
        for _ in 0..MAX_LINKS_FOLLOWED {
            match self.0.get(name)? {
                Member::File { offset, size } => return Some((*offset, *size)),
                Member::Link(target) => name = target,
            }
        }
        None
    }

    fn add(&mut self, entry: &Entry) -> Result<()> {
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        let target = String::from_utf8_lossy(&entry.link_name_bytes().unwrap_or_default()).into_owned();
        ensure!(
            name.len().max(target.len()) <= MAX_NAME_BYTES,
            "a name is longer than {MAX_NAME_BYTES} bytes"
        );
        ensure!(self.0.len() < MAX_MEMBERS, "the archive has more than the limit of {MAX_MEMBERS} members");
        let member = match entry.header().entry_type() {
            EntryType::Regular => Member::File { offset: entry.raw_file_position(), size: entry.size() },
            EntryType::Link => Member::Link(normalised(&target)),
            EntryType::Symlink => Member::Link(normalised(&format!("{name}/../{target}"))),
            _ => return Ok(()),
        };
        self.0.insert(normalised(&name), member);
        Ok(())
    }
}

/// Resolves `.` and `..` in the text alone. The result is a key, and is never opened.
fn normalised(path: &str) -> String {
    let mut names = Vec::new();
    for name in path.split('/') {
        match name {
            "" | "." => {}
            ".." => _ = names.pop(),
            _ => names.push(name),
        }
    }
    names.join("/")
}
