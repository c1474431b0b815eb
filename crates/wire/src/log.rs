//! The form of a log line, which is the same in every process of the daemon.

use std::time::SystemTime;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy)]
pub struct LogSettings {
    /// The most detailed level that is logged.
    pub level: Level,
    /// journald adds the time, and takes the priority from a prefix.
    pub for_journal: bool,
}

impl LogSettings {
    /// One event is one line, whatever its text quotes.
    pub fn line(self, level: Level, text: &str) -> String {
        let text = text.replace(['\n', '\r'], " ");
        let (name, priority) = match level {
            Level::Error => ("ERROR", 3),
            Level::Warn => ("WARN", 4),
            Level::Info => ("INFO", 6),
            Level::Debug => ("DEBUG", 7),
            Level::Trace => ("TRACE", 7),
        };
        if self.for_journal {
            return format!("<{priority}>{text}\n");
        }
        let time = humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        format!("{time} {name:5} {text}\n")
    }
}
