//! The unprivileged process that clients talk to. It does all parsing, storage and networking.

mod app;
mod auth;
mod batch_budget;
mod body;
mod browsers;
mod calls;
mod confine;
mod connection;
mod cpu_pool;
mod events;
mod feed;
mod grants;
mod intake;
mod keyed;
mod languages;
mod mcp;
mod moderation;
mod network;
mod queued;
mod reply;
mod routes;
mod server;
mod sessions;
mod submit;

use crate::runner::{Lifecycle, Runner};
use crate::supervisor::protocol::{Settings, read_greeting};
use crate::sys::channel::Channel;
use anyhow::{Context, Result};
use app::App;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;

const LAST_ANSWERS: Duration = Duration::from_secs(5);

/// Runs until the supervisor, whose channel is stdin, says to stop or dies.
pub fn main() -> Result<()> {
    let channel = Channel::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    let (settings, sockets) = read_greeting(&channel).context("only `cordon serve` can start a gateway")?;
    // These read files that a confined gateway cannot, and confinement must come before any thread.
    let cores = crate::job::host_cores() as usize;
    crate::egress::Client::read_named_certificates();
    let state_dir = confine::enter(&settings).context("the gateway cannot confine itself")?;
    crate::sys::process::return_large_blocks();
    crate::log::write_in_background();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(cores).enable_all().build()?;
    let outcome = runtime.block_on(serve(channel, settings, state_dir, sockets));
    runtime.shutdown_background();
    outcome
}

async fn serve(
    channel: Channel,
    settings: Settings,
    state_dir: PathBuf,
    mut sockets: Vec<OwnedFd>,
) -> Result<()> {
    let (runner, mut lifecycle) = Runner::new(channel, settings)?;
    let app = Arc::new(App::start(runner, state_dir).await?);
    let stdio = app.runner.settings().gateway.as_ref().and_then(|own| own.stdio.clone());
    let input = stdio.as_ref().and_then(|_| sockets.pop());
    let server = server::Server::start(sockets, app.clone())?;
    let mut main_task = match stdio.zip(input) {
        Some((tenant, input)) => tokio::spawn(mcp::over_stdio(app.clone(), tenant, input)),
        None => tokio::spawn(queued::dispatch(app.clone())),
    };
    loop {
        app.runner.announce_ready()?;
        tokio::select! {
            notice = lifecycle.recv() => match notice.context("the supervisor is gone")? {
                Lifecycle::Reload(settings) => app.reload(settings.map(|boxed| *boxed)).await,
                Lifecycle::Drain => break,
            },
            _ = &mut main_task => break,
        }
    }
    stop(&app, &server).await;
    Ok(())
}

/// Refuses the jobs that wait, gives running ones the grace period, then ends and answers the rest.
async fn stop(app: &App, server: &server::Server) {
    // New connections are told that the daemon is stopping, unless they can wait for the next one.
    if app.runner.settings().gateway.as_ref().is_some_and(|own| own.activated) {
        server.close();
    }
    app.stack.queue.close();
    app.tasks.close();
    // A client on stdio has left, or is ending this.
    let is_stdio = app.runner.settings().gateway.as_ref().is_some_and(|own| own.stdio.is_some());
    let grace = if is_stdio { Duration::ZERO } else { app.live().config.server.stop_grace };
    if timeout(grace, app.tasks.wait()).await.is_err() {
        app.interrupt.cancel();
    }
    server.close();
    let _ = timeout(LAST_ANSWERS, async { tokio::join!(server.closed(), app.tasks.wait()) }).await;
    app.audit.write_counts();
    app.node.retire().await;
}
