//! What the `cordon policy` subcommands share.

use crate::cli::output::{print, print_json};
use crate::config::Config;
use crate::policy::PolicySet;
use anyhow::Result;

/// The exit status when a command finds what it looks for: an error in a policy, a widening, or a
/// disagreement with the kernel.
pub const EXIT_FINDINGS: u8 = 1;

/// The exit status for any other failure.
pub const TROUBLE: u8 = 2;

/// What every subcommand gets.
pub struct Context {
    pub set: PolicySet,
    pub config: Config,
    pub json: bool,
}

impl Context {
    /// Prints `value` as JSON, or else the lines.
    pub fn show(&self, value: &impl serde::Serialize, lines: impl IntoIterator<Item = String>) -> Result<()> {
        if self.json {
            return print_json(value);
        }
        for line in lines {
            print(line)?;
        }
        Ok(())
    }
}
