//! The session's interpreters. The gateway talks to each one itself; the agent starts them, and ends their runs.

use super::children::Children;
use super::process_table::ProcessTable;
use super::protocol::{FIRST_INTERPRETER, Reply};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use privileged::sys::for_main_crate::spawn::ChildSetup;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};
use wire::Fd;

pub struct Interpreters {
    /// By their numbers.
    pids: RefCell<HashMap<u64, i32>>,
    run: Cell<Run>,
}

#[derive(Clone, Copy)]
struct Run {
    interpreter: u64,
    /// The last pid that had been given out when it began.
    last_pid: i32,
}

impl Default for Interpreters {
    fn default() -> Self {
        Self { pids: RefCell::default(), run: Cell::new(Run { interpreter: FIRST_INTERPRETER, last_pid: 0 }) }
    }
}

impl Interpreters {
    pub fn adopt(&self, number: u64, pid: i32) {
        self.pids.borrow_mut().insert(number, pid);
        // The gateway need not announce an interpreter's first run.
        self.run.set(Run { interpreter: number, last_pid: 0 });
    }

    /// If it cannot, its stderr says why.
    pub fn start(
        &self,
        children: &Children,
        number: u64,
        command: Fd,
        cwd: Option<String>,
        driver: OwnedFd,
        [stdout, stderr]: [OwnedFd; 2],
    ) -> io::Result<()> {
        let mut complaints = File::from(stderr.try_clone()?);
        let started = read_command(command.into_owned()?).and_then(|mut command| {
            if let Some(folder) = cwd {
                if !Path::new(&folder).is_dir() {
                    return Err(io::Error::other("its context's `cwd` is no folder; make that again"));
                }
                command.current_dir(folder);
            }
            command.stdin(Stdio::null()).stdout(stdout).stderr(stderr);
            children.spawn(command, ChildSetup { descriptor_3: Some(driver), ..ChildSetup::default() })
        });
        if let Err(error) = &started {
            let _ = writeln!(complaints, "cannot start the interpreter: {error}");
        }
        self.adopt(number, started?);
        Ok(())
    }

    /// Gives the interpreter's number, if the process was one.
    pub fn on_exit(&self, pid: i32) -> Option<u64> {
        self.pids.borrow_mut().extract_if(|_, own| *own == pid).next().map(|(number, _)| number)
    }

    pub fn begin_run(&self, interpreter: u64) -> Reply<bool> {
        self.run.set(Run { interpreter, last_pid: last_pid() });
        Ok(self.pids.borrow().contains_key(&interpreter))
    }

    pub fn kill(&self, interpreter: u64) -> Reply<()> {
        if let Some(pid) = self.pids.borrow().get(&interpreter) {
            kill(Pid::from_raw(*pid), Signal::SIGKILL)?;
        }
        Ok(())
    }

    /// Signals the interpreter, what it has started during this run, and what those have started. A server from an
    /// earlier run is left alone, and so are its children.
    pub fn signal_run(&self, signal: Signal) {
        let run = self.run.get();
        let Some(interpreter) = self.pids.borrow().get(&run.interpreter).copied() else { return };
        let (table, newest) = (ProcessTable::read(), last_pid());
        table.signal_trees(vec![interpreter], |pid| was_given_between(pid, run.last_pid, newest), signal);
    }
}

fn read_command(file: File) -> io::Result<Command> {
    let mut text = vec![0; file.metadata()?.len() as usize];
    file.read_exact_at(&mut text, 0)?;
    let (argv, env) = wire::command::decode(&text).ok_or(io::ErrorKind::InvalidData)?;
    let mut words = argv.iter().map(|word| OsStr::from_bytes(word.to_bytes()));
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).env_clear();
    for pair in env {
        let mut parts = pair.to_bytes().splitn(2, |byte| *byte == b'=').map(OsStr::from_bytes);
        command.env(parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    }
    Ok(command)
}

/// Pids rise, and start again from the bottom when they run out.
fn was_given_between(pid: i32, before: i32, last: i32) -> bool {
    if before <= last { before < pid && pid <= last } else { before < pid || pid <= last }
}

/// Of this pid namespace. 0 under a policy that hides `/proc`, where only the interpreter can be found.
fn last_pid() -> i32 {
    let text = fs::read_to_string("/proc/loadavg").unwrap_or_default();
    text.split_whitespace().last().and_then(|word| word.parse().ok()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_pid_is_known_after_pids_have_run_out() {
        assert_eq!(
            [5, 10, 11, 20, 21].map(|pid| was_given_between(pid, 10, 20)),
            [false, false, true, true, false]
        );
        assert_eq!([5, 6, 900, 901].map(|pid| was_given_between(pid, 900, 5)), [true, false, false, true]);
    }
}
