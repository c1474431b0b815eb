//! Reading standard input for a job.

use std::io::{self, ErrorKind, Read};

/// Passes on each piece as it arrives, until the input ends or `take` gives false.
pub fn for_each_piece(mut take: impl FnMut(&[u8]) -> bool) {
    let mut buffer = vec![0; 256 * 1024];
    loop {
        match io::stdin().read(&mut buffer) {
            Ok(count @ 1..) if take(&buffer[..count]) => {}
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            _ => return,
        }
    }
}
