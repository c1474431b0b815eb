//! A message about one line and column of a file.

use std::fmt;

#[derive(Clone, Debug, Default, PartialEq, serde::Serialize)]
pub struct Located {
    pub file: String,
    /// 0 where `file` is the name of an environment variable.
    pub line: usize,
    pub column: usize,
    pub message: String,
}

impl fmt::Display for Located {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.line == 0 {
            return write!(f, "{}: {}", self.file, self.message);
        }
        write!(f, "{}:{}:{}: {}", self.file, self.line, self.column, self.message)
    }
}

impl std::error::Error for Located {}
