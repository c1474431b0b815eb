//! The errors of a policy file, reported all at once.

use crate::document::Located;
use std::fmt;

/// Everything that keeps a policy file from loading.
#[derive(Debug)]
pub struct Faults(pub Vec<Located>);

impl From<Located> for Faults {
    fn from(fault: Located) -> Self {
        Self(vec![fault])
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Located::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for Faults {}
