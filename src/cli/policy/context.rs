//! What the `cordon policy` subcommands share.

use crate::cli::output::print;
use crate::config::Config;
use crate::document::{escape_for_terminal, escape_json_for_terminal};
use crate::policy::lint::Confines;
use crate::policy::{Policy, PolicySet, internal};
use anyhow::Result;

/// The exit status when a command finds what it looks for: an error in a policy, a widening, or a
/// disagreement with the kernel.
pub const EXIT_FINDINGS: u8 = 1;

/// The exit status for any other failure.
pub const TROUBLE: u8 = 2;

/// One of cordon's own processes that runs under a policy.
pub struct OwnProcess {
    name: &'static str,
    policy: fn() -> Result<Policy>,
    /// What the process adds to its file's paths when it starts.
    pub added_paths: &'static str,
}

static OWN_PROCESSES: [OwnProcess; 3] = [
    OwnProcess {
        name: "gateway",
        policy: internal::gateway,
        added_paths: "The gateway can also write its state folder, read what the resolver's files link to, and \
                      connect to the Unix sockets of the resolver and of its store.",
    },
    OwnProcess {
        name: "init",
        policy: internal::init,
        added_paths: "In a session, PID 1 can also write the session's other writable folders.",
    },
    OwnProcess {
        name: "unpacker",
        policy: internal::unpacker,
        added_paths: "The unpacker can also write the image's root folder.",
    },
];

/// What every subcommand gets.
pub struct Context {
    pub set: PolicySet,
    pub config: Config,
    pub json: bool,
}

impl Context {
    /// The process that a command's argument names. An operator's policy or file of that name comes first.
    pub fn own_process(&self, name: &str) -> Option<&'static OwnProcess> {
        if self.set.means_file(name) || self.set.names().any(|known| known.eq_ignore_ascii_case(name)) {
            return None;
        }
        OWN_PROCESSES.iter().find(|process| process.name.eq_ignore_ascii_case(name))
    }

    pub fn confines(&self, name: &str) -> Confines {
        if self.own_process(name).is_some() { Confines::OwnProcess } else { Confines::Job }
    }

    /// A policy for jobs, by name or as a file, or that of one of cordon's own processes.
    pub fn open(&self, name_or_file: &str) -> Result<Policy> {
        match self.own_process(name_or_file) {
            Some(process) => (process.policy)(),
            None => self.set.open(name_or_file),
        }
    }

    /// Prints `value` as JSON, or else the lines. They may hold a stranger's text, so each is escaped, and
    /// a line break within one is shown as `\n`.
    pub fn show(&self, value: &impl serde::Serialize, lines: impl IntoIterator<Item = String>) -> Result<()> {
        if self.json {
            return print_json(value);
        }
        for line in lines {
            print(escape_for_terminal(&line))?;
        }
        Ok(())
    }
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(to_json(value)?)
}

/// Indented JSON in which each character that a terminal would act on or hide is a `\u` escape.
pub fn to_json(value: &impl serde::Serialize) -> Result<String> {
    let lines: Vec<_> = serde_json::to_string_pretty(value)?.lines().map(escape_json_for_terminal).collect();
    Ok(lines.join("\n"))
}
