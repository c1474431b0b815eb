//! Runs a program that may be a version manager's shim, so that it can print where the real interpreter is.
//!
//! A shim is someone else's code, so it gets no privilege, few variables and little time. Three processes
//! take part:
//!
//! - The caller reads the output and keeps the deadline. It must have only one thread, since it forks.
//! - The reaper, its child, kills all that the shim started once the shim exits or the caller stops waiting.
//! - The reaper's child gives up its privileges and executes the shim.

mod closed_folders;
mod environment;
mod reaper;
mod user;

use anyhow::{Context, Result, bail};
use environment::Environment;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{dup2_stderr, dup2_stdout, setsid};
use privileged::sys::process::{Fork, close_all_on_exec};
use std::convert::Infallible;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use user::ShimUser;

const TIME_LIMIT: Duration = Duration::from_secs(10);
/// For each of stdout and stderr.
const MAX_OUTPUT_BYTES: usize = 64 << 10;
/// How much of stderr an error quotes.
const MAX_QUOTED_CHARS: usize = 500;
/// The exit code of a child that failed before the shim was executed. The cause is on its stderr.
const NOT_STARTED: i32 = 126;

/// Runs `shim` with `args`, and gives its stdout. An error says what went wrong, and the caller adds the
/// shim's name.
pub fn run(shim: &Path, args: &[String]) -> Result<String> {
    let user = ShimUser::choose(shim)?;
    let environment = Environment::new(user.as_ref().and_then(|user| user.home.as_deref()));
    let launch = Launch { shim, args, user, environment };

    let (stdout, stdout_writer) = io::pipe()?;
    let (stderr, stderr_writer) = io::pipe()?;
    // Nothing is written to this pipe. The reaper sees it close when the caller stops waiting, or dies.
    let (caller_gone, caller_waiting) = io::pipe()?;
    let keep = vec![stdout_writer.as_raw_fd(), stderr_writer.as_raw_fd(), caller_gone.as_raw_fd()];
    let forked = Fork { keep, ..Fork::default() }.run(|| {
        if dup2_stdout(&stdout_writer).is_err() || dup2_stderr(&stderr_writer).is_err() {
            return NOT_STARTED;
        }
        let execute = || {
            let Err(error) = launch.execute();
            report(&error)
        };
        reaper::supervise(execute, caller_gone.as_fd()).unwrap_or_else(|error| report(&error))
    });
    let reaper = forked.context("cannot fork")?;
    drop((stdout_writer, stderr_writer));

    let mut streams = [Stream::new(stdout), Stream::new(stderr)];
    let reading = read_until_closed(&mut streams);
    drop(caller_waiting);
    let status = waitpid(reaper, None)?;
    reading?;

    let [stdout, stderr] = streams.map(|stream| String::from_utf8_lossy(&stream.bytes).into_owned());
    let ending = match status {
        WaitStatus::Exited(_, 0) => return Ok(stdout),
        WaitStatus::Exited(_, code) => format!("exited with code {code}"),
        _ => "was killed".to_owned(),
    };
    let message: String = stderr.trim().chars().take(MAX_QUOTED_CHARS).collect();
    match launch.user {
        Some(user) => bail!("it ran as uid {}, and {ending}: {message:?}", user.uid),
        None => bail!("it {ending}: {message:?}"),
    }
}

/// Sends a child's error to the caller, and gives the child's exit code.
fn report(error: &anyhow::Error) -> i32 {
    let _ = write!(io::stderr(), "{error:#}");
    NOT_STARTED
}

/// What is decided before the first fork.
struct Launch<'a> {
    shim: &'a Path,
    args: &'a [String],
    /// `None` if the shim runs as the caller's own user.
    user: Option<ShimUser>,
    environment: Environment,
}

impl Launch<'_> {
    /// Turns this process into the shim.
    fn execute(&self) -> Result<Infallible> {
        // A new session has no controlling terminal to read from or type into.
        setsid()?;
        let work_folder = std::env::current_dir().unwrap_or_else(|_| "/".into());
        if let Some(user) = &self.user {
            closed_folders::open_for(user, self.shim, &work_folder, &self.environment)?;
        }
        user::drop_privileges(self.user.as_ref())?;
        // A change of user clears the parent-death signal, so set it afterwards.
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        // Files such as `.python-version` are looked for from the current folder. Entering it again by its
        // path checks that this user may.
        if std::env::set_current_dir(&work_folder).is_err() {
            std::env::set_current_dir("/")?;
        }
        close_all_on_exec()?;
        let mut command = Command::new(self.shim);
        command.args(self.args).env_clear().envs(&self.environment.variables).stdin(Stdio::null());
        Err(command.exec()).context("cannot execute it")
    }
}

/// The shim's stdout or stderr.
struct Stream {
    pipe: PipeReader,
    bytes: Vec<u8>,
    is_open: bool,
}

impl Stream {
    fn new(pipe: PipeReader) -> Self {
        Self { pipe, bytes: Vec::new(), is_open: true }
    }

    fn read_some(&mut self) -> Result<()> {
        let mut buffer = [0; 4096];
        let count = self.pipe.read(&mut buffer)?;
        self.is_open = count > 0;
        self.bytes.extend(&buffer[..count]);
        if self.bytes.len() > MAX_OUTPUT_BYTES {
            bail!("it printed more than {MAX_OUTPUT_BYTES} bytes, and was killed");
        }
        Ok(())
    }
}

/// The reaper holds both pipes open, so they close only when the shim and all its descendants have ended.
fn read_until_closed(streams: &mut [Stream]) -> Result<()> {
    let deadline = Instant::now() + TIME_LIMIT;
    loop {
        let open: Vec<&mut Stream> = streams.iter_mut().filter(|stream| stream.is_open).collect();
        if open.is_empty() {
            return Ok(());
        }
        let time_left = deadline.saturating_duration_since(Instant::now());
        if time_left.is_zero() {
            bail!("it did not finish within {} s, and was killed", TIME_LIMIT.as_secs());
        }
        let mut polled: Vec<_> =
            open.iter().map(|stream| PollFd::new(stream.pipe.as_fd(), PollFlags::POLLIN)).collect();
        match poll(&mut polled, PollTimeout::try_from(time_left)?) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        let ready: Vec<bool> = polled.iter().map(|fd| fd.any() == Some(true)).collect();
        for (stream, is_ready) in open.into_iter().zip(ready) {
            if is_ready {
                stream.read_some()?;
            }
        }
    }
}
