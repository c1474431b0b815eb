//! Bounds an archive's headers. The `tar` crate reads a long name or a PAX record into memory whole.

use crate::job::MIB;
use std::cell::Cell;
use std::io::{self, Read};

/// How many more bytes may be read before the next entry begins. `None` while an entry's content is read.
pub struct HeaderLimit(Cell<Option<u64>>);

struct Limited<'a, R> {
    stream: R,
    limit: &'a HeaderLimit,
}

impl HeaderLimit {
    pub fn new() -> Self {
        Self(Cell::new(Some(MIB)))
    }

    pub fn around(&self, stream: impl Read) -> impl Read {
        Limited { stream, limit: self }
    }

    /// Runs `read_content` with no limit, and then starts the count for the next header.
    pub fn lifted<T>(&self, read_content: impl FnOnce() -> T) -> T {
        self.0.set(None);
        let outcome = read_content();
        self.0.set(Some(MIB));
        outcome
    }
}

impl<R: Read> Read for Limited<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        if let Some(left) = self.limit.0.get() {
            let left =
                left.checked_sub(count as u64).ok_or_else(|| io::Error::other("a header is over 1 MiB"))?;
            self.limit.0.set(Some(left));
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_of_any_size_passes_and_a_long_header_does_not() {
        let limit = HeaderLimit::new();
        let mut stream = limit.around(io::repeat(0));
        let mut read = |bytes| io::copy(&mut stream.by_ref().take(bytes), &mut io::sink());
        assert!(limit.lifted(|| read(3 * MIB)).is_ok());
        assert!(read(MIB).is_ok());
        assert!(read(1).is_err());
    }
}
