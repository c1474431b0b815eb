//! The supervisor as a daemon: it keeps a gateway running, reloads, and obeys signals.

use super::engine::{Engine, Notice};
use super::factories::Loaded;
use super::gateway_watch::{Death, GatewayWatch, Next};
use super::loading::{Configuration, LOAD_TIMEOUT, ReloadReply, ReloadRequest};
use super::poller::{Source, Token};
use super::reloads::{Attempt, Reloads};
use super::subprocess::{Subprocess, own_binary, start_helper};
use super::systemd::Systemd;
use crate::host::HostSetup;
use crate::log;
use anyhow::{Context, Result, anyhow, bail};
use nix::sys::signal::Signal;
use std::io::{ErrorKind, IsTerminal};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::ExitStatus;
use wire::channel::Channel;
use wire::log::LogSettings;
use wire::protocol::{Event, Generation, ReloadKind, Request};
use wire::{Fd, now, shortened};

pub struct DaemonOptions {
    /// The arguments with which this binary is run as the loader of a reload, and as the gateway.
    pub loader: Vec<String>,
    pub gateway: Vec<String>,
    /// A variable that only the loader may see.
    pub secret_variable: &'static str,
    /// For each gateway in turn: the listening sockets, or stdin.
    pub sockets: Vec<Fd>,
    /// The gateway serves one client on stdin and stdout.
    pub is_stdio: bool,
    pub log: LogSettings,
}

struct Daemon {
    options: DaemonOptions,
    engine: Engine,
    systemd: Systemd,
    watch: GatewayWatch,
    gateway: Option<Subprocess>,
    reloads: Reloads,
    loader: Option<(Subprocess, Channel)>,
    /// A reload whose gateway died, for the next gateway to record.
    cut_short: Option<Attempt>,
    /// The number of the latest generation, in force or not.
    generation: u64,
}

/// Runs until it is told to stop.
pub fn serve(host: HostSetup, first: Configuration, options: DaemonOptions) -> Result<()> {
    let mut daemon = Daemon {
        engine: Engine::new(host, first, options.log)?,
        systemd: Systemd::new(sd_notify::watchdog_enabled()),
        watch: GatewayWatch::new(options.is_stdio),
        options,
        gateway: None,
        reloads: Reloads::default(),
        loader: None,
        cut_short: None,
        generation: 1,
    };
    let outcome = daemon.run();
    daemon.gateway = None;
    daemon.stop_loader();
    daemon.engine.shut_down().and(outcome)
}

impl Daemon {
    fn run(&mut self) -> Result<()> {
        loop {
            let gateway_due = match self.watch.next(now()) {
                Next::Wait(until) => until,
                Next::Exit => return Ok(()),
                Next::StopTimedOut => bail!("the gateway did not stop in time"),
                Next::Start => {
                    if let Err(error) = self.start_gateway() {
                        self.on_gateway_death(&format!("{error:#}"), false, false)?;
                    }
                    continue;
                }
            };
            if self.systemd.on_turn(now()) {
                self.engine.send(Event::Ping);
            }
            self.advance_reloads();
            let dues = [gateway_due, self.reloads.deadline(), self.systemd.due(now())];
            for notice in self.engine.turn(dues.into_iter().flatten().min())? {
                self.on_notice(notice)?;
            }
        }
    }

    fn on_notice(&mut self, notice: Notice) -> Result<()> {
        match notice {
            Notice::Request(Request::Ready) => {
                if let Some(attempt) = self.cut_short.take() {
                    self.report(attempt, Err("the gateway died during the reload; see the log".to_owned()));
                }
                self.systemd.tell("READY=1");
            }
            Notice::Request(Request::Pong) => self.systemd.feed_watchdog(),
            Notice::Request(Request::ReloadPackages) => self.reloads.request(ReloadKind::Packages),
            Notice::Request(Request::Reloaded(outcome)) if self.engine.factories().candidate.is_some() => {
                self.end_reload(outcome.is_ok())
            }
            Notice::Signal(Signal::SIGHUP) => self.reloads.request(ReloadKind::Files),
            Notice::Signal(_) if !self.watch.is_stopping() => {
                log::info("stopping");
                self.systemd.tell("STOPPING=1");
                let grace = self.engine.factories().in_force.configuration.stop_grace;
                self.watch.on_stop_requested(now(), grace);
                self.engine.send(Event::Drain);
            }
            // A second signal to stop does not wait for jobs.
            Notice::Signal(_) | Notice::ClientGone => {
                if let Some(gateway) = &self.gateway {
                    gateway.kill();
                }
            }
            Notice::ChildEnded(pid, status)
                if self.gateway.as_ref().is_some_and(|gateway| gateway.pid == pid) =>
            {
                self.engine.disconnect();
                let status = ExitStatus::from_raw(status);
                self.on_gateway_death(&status.to_string(), self.engine.client_was_ready, status.success())?;
            }
            Notice::LoaderReplied => {
                if let Err(error) = self.on_loader_reply() {
                    self.refuse_reload(error);
                }
            }
            Notice::Request(_) | Notice::ChildEnded(..) => {}
        }
        Ok(())
    }

    fn start_gateway(&mut self) -> Result<()> {
        let mut command = own_binary(&self.options.gateway);
        command.env_remove(self.options.secret_variable).current_dir("/");
        // Only the foreground process group may read a terminal.
        if !self.options.is_stdio || !std::io::stdin().is_terminal() {
            command.process_group(0);
        }
        let (gateway, channel) = Subprocess::start(command).context("cannot start it")?;
        self.engine.connect(channel, self.options.sockets.clone())?;
        self.gateway = Some(gateway);
        self.offer_candidate();
        Ok(())
    }

    fn on_gateway_death(&mut self, cause: &str, was_ready: bool, succeeded: bool) -> Result<()> {
        self.gateway = None;
        if self.engine.factories().candidate.is_some() {
            self.cut_short = self.reloads.current();
            // A gateway that died as it started never saw the candidate. It cannot start from what is in force,
            // so the next one tries the new files.
            self.end_reload(!was_ready);
        }
        match self.watch.on_death(now(), was_ready) {
            Death::Restart => log::error(format_args!("the gateway died ({cause}); starting another")),
            Death::NeverStarted => bail!("the gateway did not start ({cause})"),
            Death::Final if !succeeded => bail!("the gateway died ({cause})"),
            Death::Final | Death::Expected => {}
        }
        Ok(())
    }

    fn advance_reloads(&mut self) {
        if self.reloads.deadline().is_some_and(|deadline| deadline <= now()) {
            self.refuse_reload(anyhow!("loading it took more than {} s", LOAD_TIMEOUT.as_secs()));
        }
        while !self.watch.is_stopping()
            && let Some(kind) = self.reloads.begin_next(now())
        {
            if kind == ReloadKind::Files {
                self.systemd.tell(&format!("RELOADING=1\nMONOTONIC_USEC={}", now().as_micros()));
            }
            if let Err(error) = self.begin_reload(kind) {
                self.refuse_reload(error);
            }
        }
    }

    fn begin_reload(&mut self, kind: ReloadKind) -> Result<()> {
        let in_force = self.engine.factories().in_force.configuration.clone();
        let request = ReloadRequest { kind, host: self.engine.host.setup.clone(), in_force };
        let (loader, channel) =
            start_helper(&self.options.loader, &request).context("cannot start the loader")?;
        self.engine.poller.watch(&channel, Token(Source::Loader, 0))?;
        self.loader = Some((loader, channel));
        Ok(())
    }

    fn on_loader_reply(&mut self) -> Result<()> {
        let Some((_, channel)) = &self.loader else { return Ok(()) };
        let reply: ReloadReply = match channel.try_receive() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
            other => other.context("the loader died")?,
        };
        self.stop_loader();
        let Some(configuration) = reply.map_err(anyhow::Error::msg)? else {
            self.end_reload(false);
            return Ok(());
        };
        self.generation += 1;
        self.engine.factories().candidate = Some(Loaded::new(self.generation, configuration)?);
        self.reloads.hand_to_gateway();
        self.offer_candidate();
        Ok(())
    }

    fn offer_candidate(&mut self) {
        let candidate = self.engine.factories().candidate.as_ref().map(Loaded::for_client);
        if let (Some(attempt), Some(candidate)) = (self.reloads.current(), candidate) {
            self.report(attempt, Ok(candidate));
        }
    }

    /// For a reload that has not reached the gateway, which logs and records the cause.
    fn refuse_reload(&mut self, cause: anyhow::Error) {
        if let Some(attempt) = self.reloads.current() {
            self.report(attempt, Err(shortened(&format!("{cause:#}"))));
            self.end_reload(false);
        }
    }

    fn report(&mut self, attempt: Attempt, candidate: Result<Generation, String>) {
        self.engine.send(Event::Reload { kind: attempt.kind, began: attempt.began, candidate });
    }

    fn end_reload(&mut self, accepted: bool) {
        self.stop_loader();
        if let Some(candidate) = self.engine.factories().candidate.take()
            && accepted
        {
            // Cells that exist are not touched.
            self.engine.factories().in_force = candidate;
        }
        if self.reloads.finish().is_some_and(|attempt| attempt.kind == ReloadKind::Files)
            && !self.watch.is_stopping()
        {
            self.systemd.tell("READY=1");
        }
    }

    fn stop_loader(&mut self) {
        if let Some((_, channel)) = self.loader.take() {
            self.engine.poller.forget(&channel);
        }
    }
}
