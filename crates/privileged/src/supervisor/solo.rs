//! A supervisor in a child process, for commands that run jobs with no daemon.

use super::engine::{Engine, Notice};
use super::loading::Configuration;
use crate::host::HostSetup;
use crate::log;
use crate::sys::process::Fork;
use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use std::os::fd::{AsFd, AsRawFd};
use wire::channel::Channel;
use wire::log::LogSettings;

/// The supervisor ends its jobs and cleans up when this is dropped, or this process dies.
pub struct Solo {
    pid: Pid,
    channel: Channel,
}

impl Solo {
    /// Gives the client's channel, on which a greeting will come. Call it before any thread is started.
    pub fn start(host: HostSetup, configuration: Configuration, log: LogSettings) -> Result<(Self, Channel)> {
        let (ours, theirs) = Channel::pair()?;
        let channel = ours.as_fd().try_clone_to_owned()?.into();
        let held = [&host.realm.namespace, &configuration.catalog, &configuration.image]
            .into_iter()
            .chain(&host.locks);
        let keep = held.map(AsFd::as_fd).chain([theirs.as_fd()]).map(|fd| fd.as_raw_fd()).collect();
        let child = move || {
            let Err(error) = supervise(host, configuration, log, theirs) else { return 0 };
            log::error(format_args!("{error:#}"));
            1
        };
        let pid = Fork { keep, ..Fork::default() }.run(child);
        let pid = pid.context("cannot start the supervisor; is clone3 or unshare forbidden here?")?;
        Ok((Self { pid, channel }, ours))
    }
}

impl Drop for Solo {
    fn drop(&mut self) {
        self.channel.close_for_sending();
        let _ = nix::sys::wait::waitpid(self.pid, None);
    }
}

fn supervise(host: HostSetup, configuration: Configuration, log: LogSettings, client: Channel) -> Result<()> {
    // Signals for the client's process group must leave this process to clean up.
    nix::unistd::setsid()?;
    let mut engine = Engine::new(host, configuration, log)?;
    engine.connect(client, Vec::new())?;
    let ends = |notice: &Notice| matches!(notice, Notice::ClientGone | Notice::Signal(Signal::SIGTERM));
    while !engine.turn(None)?.iter().any(ends) {}
    engine.shut_down()
}
