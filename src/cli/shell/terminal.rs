//! The user's own terminal. The cell has another, and only bytes and the window's size pass between the two.

use crate::agent::protocol::TerminalSize;
use anyhow::{Context, Result};
use nix::sys::termios::{FlushArg, SetArg, Termios, cfmakeraw, tcflush, tcgetattr, tcsetattr};
use std::io::{self, IsTerminal};

/// `None` unless both standard input and standard output are a terminal.
pub fn size() -> Option<TerminalSize> {
    if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        return None;
    }
    let (rows, cols) = console::Term::stdout().size();
    Some(TerminalSize { cols, rows })
}

/// While it exists, keys such as Ctrl-C arrive as bytes, for the cell's terminal to act on.
pub struct RawMode {
    before: Termios,
}

impl RawMode {
    pub fn enter() -> Result<Self> {
        let before = tcgetattr(io::stdin()).context("cannot read the terminal's settings")?;
        let mut raw = before.clone();
        cfmakeraw(&mut raw);
        tcsetattr(io::stdin(), SetArg::TCSANOW, &raw).context("cannot put the terminal in raw mode")?;
        Ok(Self { before })
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        // The cell can make the terminal type, by asking it for a report. That must not reach the user's own shell.
        let _ = tcflush(io::stdin(), FlushArg::TCIFLUSH);
        let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &self.before);
    }
}
