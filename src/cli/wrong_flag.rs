//! A mistake on the command line that only shows once the arguments have been parsed.

use crate::job::{Code, Problem};
use std::fmt;

/// As clap gives for the mistakes that it finds.
pub const EXIT_CODE: u8 = 2;

#[derive(Debug)]
pub struct WrongFlag(String);

impl fmt::Display for WrongFlag {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for WrongFlag {}

pub fn wrong_flag(cause: impl fmt::Display) -> anyhow::Error {
    WrongFlag(format!("{cause:#}")).into()
}

/// A job that is refused as it stands was made from wrong flags.
pub fn blame_flags(problem: Problem) -> anyhow::Error {
    match problem.code {
        Code::Invalid | Code::TooLarge | Code::Forbidden => wrong_flag(with_flags(&problem.detail)),
        _ => problem.into(),
    }
}

/// Messages name the API's fields. On the command line, the flags are what to change.
pub fn with_flags(message: &str) -> String {
    const FLAGS: [(&str, &str); 8] = [
        ("limits.timeout_ms", "--timeout"),
        ("limits.cpu_ms", "--cpu"),
        ("limits.cpu_percent", "--cpu-percent"),
        ("limits.memory_mb", "--memory"),
        ("limits.stack_mb", "--stack"),
        ("limits.processes", "--processes"),
        ("limits.output_bytes", "--output"),
        ("limits.disk_mb", "--disk"),
    ];
    let mut message = message.to_owned();
    for (field, flag) in FLAGS {
        message = message.replace(field, flag);
    }
    message
}
