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

impl Level {
    pub fn name(self) -> &'static str {
        ["ERROR", "WARN", "INFO", "DEBUG", "TRACE"][self as usize]
    }
}

#[derive(Clone, Copy)]
pub struct LogSettings {
    /// The most detailed level that is logged.
    pub level: Level,
    /// journald adds the time, and takes the priority from a prefix.
    pub for_journal: bool,
    /// Each line is a JSON object, for journald too.
    pub is_json: bool,
}

impl LogSettings {
    /// One event is one line, whatever its text quotes.
    pub fn line(self, level: Level, text: &str) -> String {
        let text = text.replace(char::is_control, " ");
        let (time, name) = (timestamp(), level.name());
        if self.is_json {
            let line = serde_json::json!({ "time": time, "level": name.to_lowercase(), "message": text });
            return format!("{line}\n");
        }
        if self.for_journal {
            let priority = match level {
                Level::Error => 3,
                Level::Warn => 4,
                Level::Info => 6,
                Level::Debug | Level::Trace => 7,
            };
            return format!("<{priority}>{text}\n");
        }
        format!("{time} {name:5} {text}\n")
    }
}

/// The time now, in the form of RFC 3339.
pub fn timestamp() -> String {
    humantime::format_rfc3339_millis(SystemTime::now().max(SystemTime::UNIX_EPOCH)).to_string()
}
