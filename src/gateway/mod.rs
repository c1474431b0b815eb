//! The unprivileged process that clients talk to. This is its life: confine, build the services, reload, stop.

mod admin_key;
mod assemble;
mod checkpoints;
mod confine;
mod environment_report;
mod packages;
mod reload;

use crate::api;
use crate::http::{self, Listener, Server};
use crate::runner::{Lifecycle, Runner};
use crate::services::span_export::SpanExporter;
use crate::services::{Services, job_queue};
use crate::settings::Settings;
use anyhow::{Context, Result};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::timeout;
use wire::Fd;
use wire::channel::Channel;
use wire::protocol::{Greeting, Id};

/// How long a stop waits for the last replies to be sent, once all jobs have ended.
const LAST_ANSWERS: Duration = Duration::from_secs(5);

/// Runs until the supervisor, whose channel is stdin, says to stop or dies.
pub fn main() -> Result<()> {
    let channel = Channel::from_stdin()?;
    let greeting = channel.receive::<Greeting>().context("only `cordon serve` can start a gateway")?;
    let settings = Settings::receive(greeting.generation)?;
    let sockets = greeting.sockets.into_iter().map(Fd::into_owned).collect::<Result<_, _>>()?;
    // These read files that a confined gateway cannot, and confinement must come before any thread.
    let cores = crate::job::host_cores() as usize;
    crate::egress::Client::read_named_certificates();
    let state_dir = confine::enter(&settings).context("the gateway cannot confine itself")?;
    privileged::sys::for_main_crate::heap::return_large_blocks();
    crate::log::write_in_background();
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(cores).enable_all().build()?;
    let outcome = runtime.block_on(serve(channel, settings, greeting.first_id, state_dir, sockets));
    runtime.shutdown_background();
    outcome
}

async fn serve(
    channel: Channel,
    settings: Settings,
    first_id: Id,
    state_dir: PathBuf,
    mut sockets: Vec<OwnedFd>,
) -> Result<()> {
    let (runner, mut lifecycle) = Runner::new(channel, settings, first_id)?;
    runner.keep_caches_in(&state_dir);
    let services = Arc::new(assemble::services(runner, &state_dir).await?);
    let stdio = services.runner.settings().gateway.as_ref().and_then(|own| own.stdio.clone());
    let input = if stdio.is_some() { sockets.pop() } else { None };
    reload::write_report(&state_dir, None);
    let metrics = services.monitor.metrics.clone();
    let exporter = SpanExporter::start(services.snapshot.clone(), metrics, services.node.id.clone());
    let checkpoints = checkpoints::Checkpoints::start(services.clone()).await;
    let server = listen(sockets, &services)?;
    let mut main_task = match stdio.zip(input) {
        Some((client, input)) => tokio::spawn(api::mcp::over_stdio(services.clone(), client, input)),
        None => tokio::spawn(job_queue::dispatch(services.job_queue.clone())),
    };
    tokio::spawn(services.sessions.clone().register_recovered());
    let reporter = std::sync::Arc::new(environment_report::EnvironmentReporter::default());
    tokio::spawn(packages::watch(services.runner.clone(), reporter.clone()));
    services.runner.announce_ready()?;
    loop {
        let notice = tokio::select! {
            notice = lifecycle.recv() => notice.context("the supervisor is gone")?,
            _ = &mut main_task => break,
        };
        let Lifecycle::Reload(request) = notice else { break };
        // The supervisor begins no other reload before this one is answered, so only a stop can come meanwhile.
        tokio::select! {
            biased;
            reloaded = reload::reload(&services, request, &state_dir, &reporter) => reloaded?,
            _ = lifecycle.recv() => break,
        }
    }
    stop(&services, &server).await;
    checkpoints.sign().await;
    exporter.finish().await;
    Ok(())
}

fn listen(sockets: Vec<OwnedFd>, services: &Arc<Services>) -> Result<Server> {
    let snapshot = services.snapshot.get();
    let tls = snapshot.tls.is_some();
    // The supervisor sends the sockets of `[[listener]]`, which ask for no key, after the others.
    let first_keyless = sockets.len().saturating_sub(snapshot.config.listeners.len());
    let mut listeners = Vec::new();
    for (index, socket) in sockets.into_iter().enumerate() {
        listeners.push(Listener::new(socket, index.checked_sub(first_keyless), tls)?);
    }
    if let Some(url) = listeners.iter().find_map(|listener| listener.public_url(tls)) {
        services.sessions.own_url.get_or_init(|| url);
    }
    let router = http::router(assemble::routes(services), services);
    let router = api::native::with_preview_hosts(router, services);
    let router = api::e2b::with_sandboxes(router, services);
    Server::start(listeners, router, services.snapshot.clone(), services.unsent.clone())
}

/// Refuses the jobs that wait, gives running ones the grace period, then ends and answers the rest.
async fn stop(services: &Services, server: &Server) {
    // With socket activation, new connections wait for the next daemon. Otherwise they are accepted, and told
    // that this one is stopping.
    if services.runner.settings().gateway.as_ref().is_some_and(|own| own.activated) {
        server.close();
    }
    services.queue.close();
    services.shutdown.tasks.close();
    // On stdio the only client has left, or has asked for the stop, so nobody waits for running jobs.
    let is_stdio = services.runner.settings().gateway.as_ref().is_some_and(|own| own.stdio.is_some());
    let grace = if is_stdio { Duration::ZERO } else { services.snapshot.get().config.server.stop_grace };
    if timeout(grace, services.shutdown.tasks.wait()).await.is_err() {
        services.shutdown.interrupt.cancel();
    }
    server.close();
    let _ =
        timeout(LAST_ANSWERS, async { tokio::join!(server.closed(), services.shutdown.tasks.wait()) }).await;
    if let Err(problem) = services.admin.local.flush_usage().await {
        tracing::warn!("the latest usage is left for the next start to write: {problem}");
    }
    services.audit.record_stop().await;
    services.node.retire().await;
}
