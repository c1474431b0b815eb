//! How a job's command and files enter a cell, and how its files leave: entries in one memory file.
//!
//! An entry is the lengths of its path and content (8 bytes each, little-endian), the path, then the
//! content. The top bit of the first length marks an executable file. An entry with an empty path is no file.
//! Going in, the first two hold the command and, as JSON, the options. Coming out, the last holds the
//! paths of any given files that were not found, with NULs between them. Where only names are returned, a file's
//! content is its size, in 8 bytes.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;

const MAX_PATH_BYTES: u64 = 4096;
const EXECUTABLE: u64 = 1 << 63;

/// The start of an entry; `size` bytes of content must follow.
pub fn header(path: &[u8], size: u64, executable: bool) -> Vec<u8> {
    let flag = if executable { EXECUTABLE } else { 0 };
    [&(path.len() as u64 | flag).to_le_bytes(), &size.to_le_bytes(), path].concat()
}

pub fn append(mut archive: impl Write, path: &str, content: &[u8], executable: bool) -> io::Result<()> {
    archive.write_all(&header(path.as_bytes(), content.len() as u64, executable))?;
    archive.write_all(content)
}

/// Where an entry's content lies.
#[derive(Clone, Copy)]
pub struct Extent {
    pub offset: u64,
    pub size: u64,
    pub executable: bool,
}

impl Extent {
    pub fn read(self, archive: &File) -> io::Result<Vec<u8>> {
        let mut content = vec![0; self.size as usize];
        archive.read_exact_at(&mut content, self.offset)?;
        Ok(content)
    }

    /// Appends these bytes of `source` to `target`.
    pub fn copy(self, source: &File, target: &File) -> io::Result<()> {
        let (mut offset, end) = (self.offset as i64, (self.offset + self.size) as i64);
        while offset < end {
            let left = (end - offset) as usize;
            if nix::sys::sendfile::sendfile(target, source, Some(&mut offset), left)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(())
    }
}

/// Each entry's path and extent. No extent reaches past the file's end.
pub fn index(archive: &File, max_entries: usize) -> io::Result<Vec<(Vec<u8>, Extent)>> {
    let end = archive.metadata()?.len();
    let (mut entries, mut offset) = (Vec::new(), 0);
    while offset < end {
        let mut lengths = [[0; 8]; 2];
        archive.read_exact_at(lengths.as_flattened_mut(), offset)?;
        let [path_bytes, size] = lengths.map(u64::from_le_bytes);
        let executable = path_bytes & EXECUTABLE != 0;
        let path_bytes = path_bytes & !EXECUTABLE;
        let path = Extent { offset: offset + 16, size: path_bytes.min(MAX_PATH_BYTES), executable };
        let content = Extent { offset: path.offset + path.size, size, executable };
        offset = content.offset.saturating_add(size);
        if path_bytes > MAX_PATH_BYTES || offset > end || entries.len() == max_entries {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "the archive is malformed"));
        }
        entries.push((path.read(archive)?, content));
    }
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory_file::memory_file;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::job::seeded())]
        #[test]
        fn a_cut_archive_is_an_error_or_a_prefix(content in any::<Vec<u8>>(), cut in 0u64..200) {
            let archive = memory_file().unwrap();
            append(&archive, "a", &content, true).unwrap();
            let whole = archive.metadata().unwrap().len();
            archive.set_len(cut.min(whole)).unwrap();
            match index(&archive, 1).as_deref() {
                Ok([(_, extent)]) => prop_assert_eq!(extent.read(&archive).unwrap(), content),
                Ok(_) => prop_assert_eq!(cut, 0),
                Err(_) => prop_assert!(cut < whole),
            }
        }
    }
}
