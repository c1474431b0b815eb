//! One interpreter of a session, which takes one piece of code after another.
//!
//! Its descriptor 3 is a socket to the runtime's driver. A request is words that each end in a NUL: the number of the
//! run's variables, each as `NAME=value`, its stdin, and its code. A driver that does not declare `takes_input` gets
//! only the last. The reply is a line of JSON. The code can tamper with the driver, so a reply says only what the code
//! could have printed anyway.

use super::agent::{AgentLink, socket_pair};
use crate::agent::protocol::Order;
use crate::job::{Destination, Displayed, Image, Problem, RunError};
use crate::memory_file::sealed;
use crate::runner::launch::Pipes;
use crate::runner::outputs::Outputs;
use crate::shares::Permit;
use nix::sys::stat::{Mode, fchmod};
use serde::Deserialize;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;
use tokio::net::UnixStream;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use wire::Fd;

/// Of what is printed between runs, this much goes to the next run's result.
const BETWEEN_RUNS_BYTES: u64 = 64 * 1024;
/// So that a program which prints without end between runs costs the gateway little.
const BETWEEN_RUNS_PAUSE: Duration = Duration::from_millis(5);

#[derive(Default, Deserialize)]
pub struct DriverReply {
    pub exit_code: Option<i32>,
    pub value: Option<String>,
    pub images: Option<Vec<Image>>,
    pub outputs: Option<Vec<Displayed>>,
    pub value_output: Option<usize>,
    pub error: Option<RunError>,
}

pub struct Interpreter {
    pub number: u64,
    pub driver: UnixStream,
    /// The session's network when it started, from which it has its proxy variables.
    pub network: Vec<Destination>,
    /// How many runs it has had, the empty one that starts it included.
    pub runs: u64,
    /// `None` during a run.
    drain: Option<Drain>,
}

/// Its stdout and stderr, and what they count as among its tenant's descriptors.
pub struct Streams {
    pub outputs: Outputs,
    _permit: Option<Permit>,
}

/// Reads the streams between runs, or a server that a run has left behind would block on its log. If this is dropped,
/// they are read until their last writer has ended.
struct Drain {
    task: JoinHandle<Streams>,
    wanted_back: CancellationToken,
}

impl Interpreter {
    pub fn new(
        number: u64,
        pipes: Pipes,
        network: Vec<Destination>,
        permit: Option<Permit>,
    ) -> Result<Self, Problem> {
        let driver = std::os::unix::net::UnixStream::from(pipes.stdin);
        let driver = driver
            .set_nonblocking(true)
            .and_then(|()| UnixStream::from_std(driver))
            .map_err(Problem::fault)?;
        let mut interpreter = Self { number, driver, network, runs: 0, drain: None };
        interpreter.put_back(Streams { outputs: Outputs::new(pipes.stdout, pipes.stderr)?, _permit: permit });
        Ok(interpreter)
    }

    /// Has the agent start another.
    pub async fn start(
        agent: &AgentLink,
        command: &[u8],
        cwd: Option<String>,
        network: Vec<Destination>,
    ) -> Result<Self, Problem> {
        let permit = agent.take_sockets(3)?;
        let (stdin, driver) = socket_pair().map_err(Problem::shortage)?;
        let (stdout, stdout_writer) = pipe().map_err(Problem::shortage)?;
        let (stderr, stderr_writer) = pipe().map_err(Problem::shortage)?;
        let command = sealed(command).map_err(Problem::shortage)?;
        let (number, driver) = (agent.expect_interpreter(), Fd::new(driver));
        agent
            .order(Order::StartInterpreter {
                number,
                command,
                cwd,
                driver,
                stdout: stdout_writer,
                stderr: stderr_writer,
            })
            .await?;
        Self::new(number, Pipes { stdin, stdout, stderr }, network, Some(permit))
    }

    pub async fn take_streams(&mut self) -> Result<Streams, Problem> {
        let drain =
            self.drain.take().ok_or_else(|| Problem::fault("the interpreter's last run was cut short"))?;
        drain.wanted_back.cancel();
        drain.task.await.map_err(Problem::fault)
    }

    pub fn put_back(&mut self, mut streams: Streams) {
        let wanted_back = CancellationToken::new();
        let until = wanted_back.clone();
        let task = tokio::spawn(async move {
            let outputs = &mut streams.outputs;
            let read = async {
                while !outputs.is_closed() && outputs.next(BETWEEN_RUNS_BYTES, None).await.is_ok() {
                    tokio::time::sleep(BETWEEN_RUNS_PAUSE).await;
                }
            };
            until.run_until_cancelled(read).await;
            streams
        });
        self.drain = Some(Drain { task, wanted_back });
    }
}

/// No word may hold a NUL.
pub fn request(code: &[u8], input: Option<(&BTreeMap<String, String>, &[u8])>) -> Vec<u8> {
    let mut text = Vec::new();
    if let Some((env, stdin)) = input {
        text.extend(format!("{}\0", env.len()).bytes());
        for (name, value) in env {
            text.extend(format!("{name}={value}\0").bytes());
        }
        text.extend([stdin, b"\0"].concat());
    }
    text.extend([code, b"\0"].concat());
    text
}

fn pipe() -> io::Result<(OwnedFd, Fd)> {
    let (reader, writer) = io::pipe()?;
    // It belongs to the gateway's user, and programs open theirs again as /dev/stdout.
    fchmod(&writer, Mode::from_bits_truncate(0o622))?;
    Ok((reader.into(), Fd::new(writer)))
}
