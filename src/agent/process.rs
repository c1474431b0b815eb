//! One process that was started through the API, with its pipes or its terminal.

use super::children::Children;
use super::output::Output;
use super::process_table::ProcessTable;
use super::protocol::{FROM_NOW, MOST_COMMAND_CHARS, ProcessInfo, ProcessSpec, Refusal, Reply, TerminalSize};
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::sys::signal::Signal;
use nix::unistd::tcgetpgrp;
use privileged::sys::for_main_crate::spawn::{ChildSetup, send_signal, set_terminal_size};
use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::Command;
use std::rc::{Rc, Weak};
use std::time::Duration;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::{Mutex, Notify};
use wire::Exit;

const READ_BYTES: usize = 64 * 1024;
/// More reads than the largest pipe takes to empty.
const MOST_READS_AT_EXIT: usize = 17;
/// What a terminal takes for the end of input.
const CONTROL_D: u8 = 4;
/// How long output is held back for a follower that is expected.
const LONGEST_WAIT_FOR_FOLLOWER: Duration = Duration::from_secs(10);

/// A follower's offsets in stdout and stderr.
pub type Cursor = Cell<[u64; 2]>;
type Stream = Rc<AsyncFd<File>>;

pub struct Process {
    pub pid: i32,
    pub number: u64,
    command: String,
    pub note: RefCell<Option<String>>,
    pub outputs: RefCell<[Output; 2]>,
    exit: Cell<Option<Exit>>,
    timed_out: Cell<bool>,
    /// Told of new output, of the exit, and when a follower moves on or leaves.
    pub changed: Notify,
    /// The process is made to wait rather than have one of them miss anything.
    followers: RefCell<Vec<Weak<Cursor>>>,
    /// Stands among them for a follower that is expected, until one comes.
    expected_follower: Cell<Option<Rc<Cursor>>>,
    /// Each is dropped at its end. With a terminal there is only the first.
    sources: RefCell<[Option<Stream>; 2]>,
    /// `None` if it has no stdin, or that was closed. Locked for each request, so that none are mixed.
    input: Mutex<Option<Stream>>,
    has_terminal: bool,
    /// Its input so far does not end with a line end.
    is_mid_line: Cell<bool>,
}

impl Process {
    pub fn start(children: &Children, spec: ProcessSpec) -> Reply<Rc<Self>> {
        let program = spec.argv.first().map_or("", String::as_str);
        let mut command = Command::new(program);
        command.args(spec.argv.iter().skip(1)).env_clear().envs(&spec.env);
        if let Some(folder) = &spec.cwd {
            if !Path::new(folder).is_dir() {
                return Err(Refusal::new(libc::EINVAL, "its `cwd` is no folder"));
            }
            command.current_dir(folder);
        }
        let (input, sources) = match spec.terminal {
            Some(size) => connect_terminal(&mut command, size)?,
            None => connect_pipes(&mut command, spec.has_stdin)?,
        };
        let has_terminal = spec.terminal.is_some();
        let pid = children.spawn(command, ChildSetup { has_terminal, ..ChildSetup::default() })?;
        let process = Rc::new(Self {
            pid,
            number: spec.number,
            command: spec.argv.join(" ").chars().take(MOST_COMMAND_CHARS).collect(),
            note: RefCell::new(spec.note),
            outputs: RefCell::new([Output::new(spec.output_bytes), Output::new(spec.output_bytes)]),
            exit: Cell::new(None),
            timed_out: Cell::new(false),
            changed: Notify::new(),
            followers: RefCell::default(),
            expected_follower: Cell::new(None),
            sources: RefCell::new(sources),
            input: Mutex::new(input),
            has_terminal,
            is_mid_line: Cell::new(false),
        });
        if spec.expects_follower {
            process.expect_follower();
        }
        for which in 0..2 {
            tokio::task::spawn_local(process.clone().read_to_end(which));
        }
        if let Some(timeout_ms) = spec.timeout_ms {
            tokio::task::spawn_local(process.clone().kill_after(Duration::from_millis(timeout_ms)));
        }
        Ok(process)
    }

    pub fn info(&self) -> ProcessInfo {
        ProcessInfo {
            pid: self.pid,
            command: self.command.clone(),
            has_terminal: self.has_terminal,
            exit: self.exit.get(),
            timed_out: self.timed_out.get(),
            dropped: self.outputs.borrow().each_ref().map(Output::dropped_bytes),
        }
    }

    pub fn has_exited(&self) -> bool {
        self.exit.get().is_some()
    }

    pub async fn exited(&self) {
        while !self.has_exited() {
            self.changed.notified().await;
        }
    }

    /// All that it wrote is in its pipes by now. What it left running may write more, and that is still read.
    pub fn on_exit(&self, exit: Exit) {
        for which in 0..2 {
            let Some(source) = self.sources.borrow()[which].clone() else { continue };
            for _ in 0..MOST_READS_AT_EXIT {
                // The exit cannot wait for a follower, so more is kept for it instead.
                let lacking = READ_BYTES - self.room_for_followers(which);
                self.outputs.borrow_mut()[which].widen_tail(lacking);
                if !matches!(self.read(which, source.get_ref(), READ_BYTES), Ok(1..)) {
                    break;
                }
            }
        }
        if let Ok(mut input) = self.input.try_lock() {
            *input = None;
        }
        self.note.take();
        self.exit.set(Some(exit));
        self.changed.notify_waiters();
    }

    /// To its process group. A terminal's own signals go where its keys would send them, and SIGKILL also reaches
    /// all that the process has started.
    pub fn signal(&self, signal: i32) -> Reply<()> {
        self.check_running()?;
        let group = match signal {
            libc::SIGINT | libc::SIGQUIT | libc::SIGTSTP => self.foreground_group().unwrap_or(self.pid),
            _ => self.pid,
        };
        if signal == libc::SIGKILL {
            // Shells with job control, and programs such as `timeout`, make process groups of their own.
            let table = ProcessTable::read();
            table.signal_trees(table.led_by(self.pid), |_| true, Signal::SIGKILL);
        }
        Ok(send_signal(-group, signal)?)
    }

    fn foreground_group(&self) -> Option<i32> {
        let terminal = self.sources.borrow()[0].clone()?;
        match tcgetpgrp(terminal.get_ref()) {
            // 0 means that it has none. For `kill`, 0 and 1 would mean the agent's own group and every process.
            Ok(group) if group.as_raw() > 1 => Some(group.as_raw()),
            _ => None,
        }
    }

    pub fn resize(&self, size: TerminalSize) -> Reply<()> {
        self.check_running()?;
        match &self.sources.borrow()[0] {
            Some(terminal) if self.has_terminal => {
                Ok(set_terminal_size(terminal.get_ref(), size.cols, size.rows)?)
            }
            _ => Err(Refusal::new(libc::EPIPE, "it has no terminal")),
        }
    }

    pub async fn write(&self, mut bytes: &[u8]) -> Reply<()> {
        self.check_running()?;
        let input = self.input.lock().await;
        let input = input.as_ref().ok_or_else(|| {
            Refusal::new(libc::EPIPE, "its stdin is closed, or it was started without `stdin: true`")
        })?;
        if let Some(last) = bytes.last() {
            self.is_mid_line.set(![b'\n', b'\r', CONTROL_D].contains(last));
        }
        while !bytes.is_empty() {
            tokio::select! {
                written = input.async_io(Interest::WRITABLE, |mut file| file.write(bytes)) => bytes = &bytes[written?..],
                () = self.exited() => self.check_running()?,
            }
        }
        Ok(())
    }

    pub async fn close_input(&self) -> Reply<()> {
        if self.has_terminal {
            // In the middle of a line, the first only passes on what has been typed.
            let keys: &[u8] = if self.is_mid_line.get() { &[CONTROL_D, CONTROL_D] } else { &[CONTROL_D] };
            return self.write(keys).await;
        }
        *self.input.lock().await = None;
        Ok(())
    }

    /// Call [`Notify::notify_waiters`] on `changed` after moving or dropping the cursor.
    pub fn add_follower(&self, mut from: [u64; 2]) -> Rc<Cursor> {
        if from == FROM_NOW {
            from = self.outputs.borrow().each_ref().map(Output::written_bytes);
        } else {
            self.expected_follower.take();
        }
        let cursor = Rc::new(Cell::new(from));
        let mut followers = self.followers.borrow_mut();
        followers.retain(|follower| follower.strong_count() > 0);
        followers.push(Rc::downgrade(&cursor));
        cursor
    }

    fn expect_follower(self: &Rc<Self>) {
        self.expected_follower.set(Some(self.add_follower([0, 0])));
        let process = Rc::downgrade(self);
        tokio::task::spawn_local(async move {
            tokio::time::sleep(LONGEST_WAIT_FOR_FOLLOWER).await;
            if let Some(process) = process.upgrade() {
                process.expected_follower.take();
                process.changed.notify_waiters();
            }
        });
    }

    fn check_running(&self) -> Reply<()> {
        if self.has_exited() { Err(Refusal::new(libc::EPIPE, "it has exited")) } else { Ok(()) }
    }

    async fn kill_after(self: Rc<Self>, timeout: Duration) {
        if tokio::time::timeout(timeout, self.exited()).await.is_err() {
            self.timed_out.set(self.signal(libc::SIGKILL).is_ok());
        }
    }

    async fn read_to_end(self: Rc<Self>, which: usize) {
        let Some(source) = self.sources.borrow()[which].clone() else { return };
        while let Ok(mut ready) = source.readable().await {
            let room = self.room_for_followers(which);
            if room == 0 {
                self.changed.notified().await;
                continue;
            }
            // A terminal ends with an error, and a pipe with 0.
            if let Ok(Ok(0) | Err(_)) = ready.try_io(|source| self.read(which, source.get_ref(), room)) {
                break;
            }
            tokio::task::yield_now().await;
        }
        self.sources.borrow_mut()[which] = None;
    }

    fn room_for_followers(&self, which: usize) -> usize {
        let output = &self.outputs.borrow()[which];
        let room_for = |cursor: Rc<Cursor>| output.room_for_reader(cursor.get()[which]);
        self.followers.borrow().iter().filter_map(Weak::upgrade).map(room_for).fold(READ_BYTES, usize::min)
    }

    fn read(&self, which: usize, mut source: &File, most_bytes: usize) -> io::Result<usize> {
        let mut buffer = [0; READ_BYTES];
        let count = source.read(&mut buffer[..most_bytes])?;
        self.outputs.borrow_mut()[which].push(&buffer[..count]);
        self.changed.notify_waiters();
        Ok(count)
    }
}

/// Gives the agent's end of stdin, and those of stdout and stderr.
fn connect_pipes(command: &mut Command, has_stdin: bool) -> Reply<(Option<Stream>, [Option<Stream>; 2])> {
    let mut input = None;
    if has_stdin {
        let (reader, writer) = io::pipe()?;
        command.stdin(reader);
        input = Some(watched(writer.into())?);
    } else {
        command.stdin(File::open("/dev/null")?);
    }
    let (stdout, stdout_writer) = io::pipe()?;
    let (stderr, stderr_writer) = io::pipe()?;
    command.stdout(stdout_writer).stderr(stderr_writer);
    Ok((input, [Some(watched(stdout.into())?), Some(watched(stderr.into())?)]))
}

fn connect_terminal(
    command: &mut Command,
    size: TerminalSize,
) -> Reply<(Option<Stream>, [Option<Stream>; 2])> {
    let pair = nix::pty::openpty(None, None).map_err(|errno| match errno {
        nix::errno::Errno::ENOSPC => Refusal::new(libc::EAGAIN, "the session's 16 terminals are all in use"),
        other => other.into(),
    })?;
    for end in [&pair.master, &pair.slave] {
        fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
    }
    set_terminal_size(&pair.master, size.cols, size.rows)?;
    command.stdin(pair.slave.try_clone()?).stdout(pair.slave.try_clone()?).stderr(pair.slave);
    let terminal = watched(pair.master)?;
    Ok((Some(terminal.clone()), [Some(terminal), None]))
}

fn watched(fd: OwnedFd) -> io::Result<Stream> {
    fcntl(&fd, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(Rc::new(crate::async_channel::register(fd.into())?))
}
