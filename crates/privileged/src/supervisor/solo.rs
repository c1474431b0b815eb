//! The supervisor of a command that runs jobs with no daemon.

use super::engine::{Engine, Notice};
use super::loading::Configuration;
use crate::host::HostSetup;
use anyhow::Result;
use nix::sys::signal::Signal;
use wire::channel::Channel;
use wire::log::LogSettings;

/// Serves `client` until it closes its channel or dies, and then ends its jobs.
pub fn serve_one(host: HostSetup, loaded: Configuration, log: LogSettings, client: Channel) -> Result<()> {
    // Signals for the client's process group must leave this process to clean up.
    nix::unistd::setsid()?;
    let mut engine = Engine::new(host, loaded, log)?;
    engine.connect(client, Vec::new())?;
    let ends = |notice: &Notice| matches!(notice, Notice::ClientGone | Notice::Signal(Signal::SIGTERM));
    while !engine.turn(None)?.iter().any(ends) {}
    engine.shut_down()
}
