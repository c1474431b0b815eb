//! Starts a supervisor in a child process, for commands that run jobs with no daemon.

use anyhow::{Context, Result};
use nix::unistd::Pid;
use privileged::host::HostSetup;
use privileged::supervisor::{loading::Configuration, serve_one};
use privileged::sys::process::Fork;
use std::os::fd::{AsFd, AsRawFd};
use wire::channel::Channel;
use wire::log::{Level, LogSettings};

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
        let held = [&host.realm.namespace, &configuration.catalog]
            .into_iter()
            .chain(configuration.images.values())
            .chain(&host.locks);
        let keep = held.map(AsFd::as_fd).chain([theirs.as_fd()]).map(|fd| fd.as_raw_fd()).collect();
        let child = move || {
            let Err(error) = serve_one(host, configuration, log, theirs) else { return 0 };
            eprint!("{}", log.line(Level::Error, &format!("{error:#}")));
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
