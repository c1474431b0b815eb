//! Small files that the kernel generates.

use std::io::{self, Read};
use std::path::Path;

/// Without the `stat` and the probing reads of `fs::read_to_string`, which such files make useless.
pub fn read(path: impl AsRef<Path>) -> io::Result<String> {
    let mut bytes = Vec::with_capacity(4096);
    std::fs::File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
