//! The agent's event loop. It has one thread, so that it still answers when the session has used up its processes.

use super::children::{Children, exit_of};
use super::connection::Connection;
use super::interpreters::Interpreters;
use super::processes::Processes;
use super::protocol::{FIRST_INTERPRETER, Handover, Notice, Order, Reply, Request};
use super::{KILL_RUN, files, ports, tar_stream, watch};
use crate::async_channel::AsyncChannel;
use anyhow::{Context, Result};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::{dup2_stderr, dup2_stdout};
use privileged::sys::for_main_crate::sockets::take_inherited;
use privileged::sys::process::reap;
use serde::Serialize;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use tokio::io::Interest;
use wire::channel::Channel;
use wire::{Exit, Fd};

struct Agent {
    control: AsyncChannel,
    children: Children,
    interpreters: Interpreters,
    processes: Processes,
}

/// After a warm start, the second argument is the pid of the first interpreter, which is running already.
pub fn main() -> Result<()> {
    // Hides this process, and its descriptors, from the session's code.
    prctl::set_dumpable(false)?;
    // No signal but SIGKILL and SIGSTOP acts on it. It reads the others, and heeds only PID 1's.
    SigSet::all().thread_block()?;
    let socket = take_inherited(3).context("only a session's cell can start an agent")?;
    let interpreters = Interpreters::default();
    let (control, children) = match std::env::args().nth(2) {
        Some(pid) => {
            interpreters.adopt(FIRST_INTERPRETER, pid.parse()?);
            (socket, Children::new(take_inherited(4)?.into()))
        }
        None => start_cold(socket, &interpreters)?,
    };
    // The cell's own pipes are the first interpreter's.
    let null = File::options().write(true).open("/dev/null")?;
    dup2_stdout(&null)?;
    dup2_stderr(&null)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, async {
        let control = AsyncChannel::new(control.into())?;
        Rc::new(Agent { control, children, interpreters, processes: Processes::default() }).run().await
    })
}

fn start_cold(socket: OwnedFd, interpreters: &Interpreters) -> Result<(OwnedFd, Children)> {
    let socket = Channel::from(socket);
    let Handover { control, oom_score_adj, interpreter } = socket.receive()?;
    let children = Children::new(oom_score_adj.into_owned()?);
    if let Some(command) = interpreter {
        let streams =
            [io::stdout().as_fd().try_clone_to_owned()?, io::stderr().as_fd().try_clone_to_owned()?];
        interpreters.start(&children, FIRST_INTERPRETER, command, None, socket.into(), streams)?;
    }
    Ok((control.into_owned()?, children))
}

impl Agent {
    async fn run(self: Rc<Self>) -> Result<()> {
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        let signals = crate::async_channel::register(SignalFd::with_flags(&SigSet::all(), flags)?)?;
        let next_signal = |signals: &SignalFd| signals.read_signal()?.ok_or(io::ErrorKind::WouldBlock.into());
        // A warm start's interpreter may have ended before SIGCHLD was blocked.
        self.reap_children().await?;
        loop {
            tokio::select! {
                order = self.control.receive() => match order {
                    Ok(order) => self.obey(order).await?,
                    // Its descriptors did not fit, and the gateway sees them close.
                    Err(error) if error.kind() == io::ErrorKind::InvalidData => {}
                    Err(error) => return Err(error.into()),
                },
                signal = signals.async_io(Interest::READABLE, next_signal) => {
                    let signal = signal?;
                    match (Signal::try_from(signal.ssi_signo as i32), signal.ssi_pid) {
                        (Ok(Signal::SIGCHLD), _) => self.reap_children().await?,
                        (Ok(Signal::SIGINT), 1) => self.interpreters.signal_run(Signal::SIGINT),
                        (Ok(KILL_RUN), 1) => self.interpreters.signal_run(Signal::SIGKILL),
                        _ => {}
                    }
                }
            }
        }
    }

    async fn obey(self: &Rc<Self>, order: Order) -> Result<()> {
        match order {
            Order::Serve(socket) => _ = tokio::task::spawn_local(self.clone().serve(socket)),
            Order::StartInterpreter { number, command, cwd, driver, stdout, stderr } => {
                let streams = [stdout.into_owned()?, stderr.into_owned()?];
                if self
                    .interpreters
                    .start(&self.children, number, command, cwd, driver.into_owned()?, streams)
                    .is_err()
                {
                    self.control.send(&Notice::InterpreterEnded { number, exit: Exit::Code(127) }).await?;
                }
            }
        }
        Ok(())
    }

    async fn reap_children(&self) -> io::Result<()> {
        while let Ok(Some((pid, status))) = reap(false) {
            let exit = exit_of(status);
            if let Some(number) = self.interpreters.on_exit(pid.as_raw()) {
                self.control.send(&Notice::InterpreterEnded { number, exit }).await?;
            } else if let Some(number) = self.processes.on_exit(pid.as_raw(), exit) {
                self.control.send(&Notice::ProcessEnded { number }).await?;
            }
        }
        Ok(())
    }

    /// An error means that the gateway has left, so there is nobody to tell.
    async fn serve(self: Rc<Self>, socket: Fd) -> io::Result<()> {
        let mut link = Connection::new(socket.into_owned()?)?;
        link.send_part(&[]).await?;
        let processes = &self.processes;
        match link.receive().await? {
            Request::BeginRun { interpreter } => {
                self.reap_children().await?;
                reply(link, self.interpreters.begin_run(interpreter)).await
            }
            Request::KillInterpreter { interpreter } => {
                reply(link, self.interpreters.kill(interpreter)).await
            }
            Request::Ping => Ok(()),
            Request::Start(spec) => {
                let number = spec.number;
                let started = processes.start(&self.children, spec);
                if started.is_err() {
                    self.control.send(&Notice::ProcessEnded { number }).await?;
                }
                reply(link, started).await
            }
            Request::ListProcesses => reply(link, Ok(processes.list())).await,
            Request::ReadNote { pid } => reply(link, Ok(processes.note(pid))).await,
            Request::Inspect { pid, wait_ms } => processes.inspect(link, pid, wait_ms).await,
            Request::Follow { pid, from } => processes.follow(link, pid, from).await,
            Request::Input { pid, close } => {
                let written = processes.write_input(&mut link, pid, close).await;
                reply(link, written).await
            }
            Request::Signal { pid, signal } => reply(link, processes.signal(pid, signal)).await,
            Request::Resize { pid, size } => reply(link, processes.resize(pid, size)).await,
            Request::Stat { path } => reply(link, files::stat(&path)).await,
            Request::List { path, depth } => reply(link, files::list(&path, depth)).await,
            Request::MakeFolder { path } => reply(link, files::make_folder(&path)).await,
            Request::Move { from, to } => reply(link, files::rename(from, to).await).await,
            Request::Remove { path, recursive } => reply(link, files::remove(path, recursive).await).await,
            Request::Read { path } => files::read(link, &path).await,
            Request::Write { path } => {
                let written = files::write(&mut link, &path).await;
                reply(link, written).await
            }
            Request::Watch { path, recursive } => watch::serve(link, &path, recursive).await,
            Request::PackTar { path } => tar_stream::pack(link, path).await,
            Request::UnpackTar { path } => {
                let unpacked = tar_stream::unpack(&mut link, path).await;
                reply(link, unpacked).await
            }
            Request::Dial { port } => ports::dial(link, port).await,
        }
    }
}

async fn reply<T: Serialize>(mut link: Connection, reply: Reply<T>) -> io::Result<()> {
    link.send(&reply).await
}
