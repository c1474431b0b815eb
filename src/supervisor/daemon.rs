//! The supervisor as a daemon: it keeps a gateway running, and obeys signals.

use super::engine::{Engine, Notice};
use super::listeners::Listeners;
use super::protocol::{Event, GatewaySettings, Greeting, Settings, pack};
use super::state::{StateFolder, check_apart, gateway_user};
use super::systemd::{self, Watchdog};
use crate::cell::now;
use crate::config::{Config, Server};
use crate::sys::channel::Channel;
use crate::sys::process::close_all_on_exec;
use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User};
use std::io::IsTerminal;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::time::Duration;

pub const KEY_VARIABLE: &str = "CORDON_API_KEY";
/// An admin key with fewer characters gets a warning.
const MIN_KEY_CHARS: usize = 16;
/// The pause before replacing a gateway that died before it was ready.
const RESTART_DELAY: Duration = Duration::from_millis(500);
/// What the gateway gets, after the grace period, to answer and exit.
const STOP_MARGIN: Duration = Duration::from_secs(10);
const PACKAGES_INTERVAL: Duration = Duration::from_secs(2);

struct Daemon<'a> {
    load: &'a dyn Fn() -> Result<Config>,
    engine: Engine,
    listeners: Listeners,
    settings: GatewaySettings,
    gateway: Gateway,
    /// Whether any gateway was ready before it died. Until then, one that dies has met a fault that will last.
    has_served: bool,
    /// The package set at the last load, and when to look at it again.
    packages: (Option<std::path::PathBuf>, Duration),
    /// When to stop waiting for the gateway to finish.
    stopping: Option<Duration>,
}

enum Gateway {
    Running(Pid),
    Due(Duration),
}

/// `source` says where the key came from. The warning tells nothing of the key itself.
pub fn short_key_warning(key: &str, source: &str) -> Option<String> {
    if key.trim().chars().count() >= MIN_KEY_CHARS {
        return None;
    }
    Some(format!(
        "the admin key in {source} is short enough to guess; use {MIN_KEY_CHARS} characters or more, as from `cordon key new`"
    ))
}

/// Fails if `[server] user` would keep a daemon from starting. A daemon that is not root ignores that setting, so
/// there an unknown user gives only a warning.
pub fn check_user(server: &Server) -> Result<Option<String>> {
    gateway_user(server)?;
    match &server.user {
        Some(name) if !matches!(User::from_name(name), Ok(Some(_))) => Ok(Some(format!(
            "[server] user: this host has no user named {name:?}, so a root daemon would not start"
        ))),
        _ => Ok(None),
    }
}

/// `load` reads the configuration, now and at each SIGHUP.
pub fn serve(load: &dyn Fn() -> Result<Config>) -> Result<()> {
    let activated = Listeners::activated()?;
    let config = load()?;
    let (tls, attached) = (config.read_tls()?, config.read_attached()?);
    close_all_on_exec()?;
    let (server, packages) = (config.server.clone(), (config.package_set(), now()));
    let (stdio, keyless) = (config.stdio.clone(), config.listeners.clone());
    if let Some(warning) = check_user(&server)? {
        tracing::warn!("{warning}");
    }
    let user = gateway_user(&server)?;
    let state = StateFolder::open(&config, user)?;
    check_apart(&config, user)?;
    let engine = Engine::new(config)?;
    let listeners = match stdio {
        Some(_) => Listeners::stdio()?,
        None => {
            let mut listeners = activated.map_or_else(|| Listeners::bind(&server, user), Ok)?;
            keyless.iter().try_for_each(|listener| listeners.add_tcp(&listener.listen))?;
            listeners
        }
    };
    let api_key = std::env::var_os(KEY_VARIABLE).map(|key| key.to_string_lossy().into_owned());
    let settings = GatewaySettings {
        state_dir: state.path.clone(),
        user,
        api_key,
        tls,
        attached,
        stdio,
        activated: listeners.activated,
        addresses: listeners.addresses(),
    };
    let mut daemon = Daemon {
        load,
        engine,
        listeners,
        settings,
        gateway: Gateway::Due(now()),
        has_served: false,
        packages,
        stopping: None,
    };
    let outcome = daemon.run();
    daemon.kill_gateway();
    daemon.engine.shut_down().and(outcome)
}

impl Daemon<'_> {
    fn run(&mut self) -> Result<()> {
        let mut watchdog = Watchdog::if_enabled();
        loop {
            let restart = match self.gateway {
                Gateway::Due(_) if self.stopping.is_some() => return Ok(()),
                Gateway::Due(due) if due <= now() => {
                    self.start_gateway()
                        .or_else(|error| self.gateway_failed(&format!("{error:#}"), RESTART_DELAY))?;
                    continue;
                }
                Gateway::Due(due) => Some(due),
                Gateway::Running(_) => None,
            };
            if self.stopping.is_some_and(|deadline| deadline <= now()) {
                bail!("the gateway did not stop in time");
            }
            if watchdog.as_mut().is_some_and(Watchdog::tick) {
                self.engine.send(Event::Ping, vec![]);
            }
            self.notice_packages();
            let dues = [
                Some(self.packages.1),
                restart,
                self.stopping,
                watchdog.as_ref().map(|watchdog| watchdog.due),
            ];
            for notice in self.engine.turn(dues.into_iter().flatten().min())? {
                self.handle(notice)?;
            }
        }
    }

    fn handle(&mut self, notice: Notice) -> Result<()> {
        match (notice, &self.gateway) {
            (Notice::ClientReady, Gateway::Running(_)) => systemd::ready(),
            (Notice::Pong, _) => Watchdog::feed(),
            (Notice::ClientGone, _) => self.kill_gateway(),
            (Notice::ChildEnded(child, status), Gateway::Running(pid)) if child == *pid => {
                self.engine.disconnect();
                let ready = self.engine.client_was_ready();
                self.has_served |= ready;
                let delay = if ready { Duration::ZERO } else { RESTART_DELAY };
                // No other gateway could take up a conversation on stdio.
                if self.settings.stdio.is_some() && ready {
                    self.gateway = Gateway::Due(now());
                    let (status, asked) = (ExitStatus::from_raw(status), self.stopping.replace(now()));
                    ensure!(status.success() || asked.is_some(), "the gateway died ({status})");
                    return Ok(());
                }
                self.gateway_failed(&ExitStatus::from_raw(status).to_string(), delay)?;
            }
            (Notice::Signal(Signal::SIGTERM | Signal::SIGINT), _) if self.stopping.is_some() => {
                self.kill_gateway()
            }
            (Notice::Signal(Signal::SIGTERM | Signal::SIGINT), _) => {
                tracing::info!("stopping");
                systemd::stopping();
                self.stopping = Some(now() + self.engine.config().server.stop_grace + STOP_MARGIN);
                self.engine.send(Event::Drain, vec![]);
            }
            (Notice::Signal(Signal::SIGHUP), _) if self.stopping.is_none() => {
                systemd::reloading();
                let settings = self.reload();
                self.announce(settings);
            }
            _ => {}
        }
        Ok(())
    }

    fn notice_packages(&mut self) {
        if now() < self.packages.1 {
            return;
        }
        let current = self.engine.config().package_set();
        let (before, _) = std::mem::replace(&mut self.packages, (current, now() + PACKAGES_INTERVAL));
        if before != self.packages.0 {
            tracing::info!("the package set has changed");
            // With the configuration in force: the file may be half edited.
            let reloaded =
                self.engine.reload(self.engine.config().clone()).and_then(|()| self.packed_settings());
            self.announce(reloaded);
        }
    }

    fn announce(&mut self, settings: Result<OwnedFd>) {
        let settings = settings.inspect_err(|error| tracing::error!("configuration not reloaded: {error:#}"));
        self.engine.send(Event::Reload, settings.into_iter().collect());
    }

    fn reload(&mut self) -> Result<OwnedFd> {
        let (old, new) = (self.engine.config(), (self.load)()?);
        new.check_can_replace(old)?;
        let fixed = |config: &Config| {
            let Server { listen, socket, socket_mode, socket_owner, state_dir, user, .. } =
                config.server.clone();
            let keyless: Vec<_> = config.listeners.iter().map(|listener| listener.listen.clone()).collect();
            (listen, keyless, socket, socket_mode, socket_owner, state_dir, user)
        };
        ensure!(
            fixed(old) == fixed(&new) && old.store.is_same(&new.store),
            "a change of listener, state folder, user or store needs a restart"
        );
        check_apart(&new, self.settings.user)?;
        let (tls, attached) = (new.read_tls()?, new.read_attached()?);
        self.engine.reload(new)?;
        (self.settings.tls, self.settings.attached) = (tls, attached);
        self.packed_settings()
    }

    fn packed_settings(&self) -> Result<OwnedFd> {
        Ok(pack(&Settings { gateway: Some(self.settings.clone()), ..self.engine.settings() })?)
    }

    fn gateway_failed(&mut self, cause: &str, delay: Duration) -> Result<()> {
        self.gateway = Gateway::Due(now() + delay);
        match (self.stopping, self.has_served) {
            (Some(_), _) => {}
            (None, true) => tracing::error!("the gateway died ({cause}); starting another"),
            (None, false) => bail!("the gateway did not start ({cause})"),
        }
        Ok(())
    }

    /// A new program, so that it shares no memory and no address layout with the supervisor.
    fn start_gateway(&mut self) -> Result<()> {
        let (ours, theirs) = Channel::pair()?;
        let settings = self.packed_settings()?;
        let fds: Vec<_> = [&settings].into_iter().chain(&self.listeners.sockets).map(AsFd::as_fd).collect();
        ours.send(&Greeting::Ok(()), &fds)?;
        self.engine.connect(ours)?;
        let mut command = Command::new("/proc/self/exe");
        // Only the foreground group may read a terminal.
        if self.settings.stdio.is_none() || !std::io::stdin().is_terminal() {
            command.process_group(0);
        }
        let child = command
            .arg0("cordon")
            .arg("gateway")
            .env_remove(KEY_VARIABLE)
            .current_dir("/")
            .stdin(theirs.as_fd().try_clone_to_owned()?)
            .spawn()
            .context("cannot start it")?;
        self.gateway = Gateway::Running(Pid::from_raw(child.id() as i32));
        Ok(())
    }

    fn kill_gateway(&self) {
        if let Gateway::Running(pid) = self.gateway {
            // It is an unreaped child, so the pid is still its own.
            let _ = kill(pid, Signal::SIGKILL);
        }
    }
}
