//! Turns what a raw system call returns into a `Result`.

use std::io;

pub fn checked(returned: impl Into<i64>) -> io::Result<i64> {
    match returned.into() {
        value if value < 0 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}
