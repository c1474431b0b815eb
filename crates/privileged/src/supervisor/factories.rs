//! The supervisor's side of its factories: the one in force, one that a reload is trying out, and old ones that
//! still have requests to finish.

use super::link::Link;
use super::loading::Configuration;
use super::poller::{Poller, Source, Token};
use super::subprocess::{Subprocess, own_binary};
use crate::factory::messages::FactoryRequest;
use crate::host::Host;
use crate::{factory, log};
use anyhow::{Context, Result, anyhow};
use std::collections::HashMap;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::rc::Rc;
use wire::catalog::Catalog;
use wire::channel::unpack;
use wire::protocol::Generation;

/// One generation of the configuration.
pub struct Loaded {
    pub number: u64,
    pub catalog: Rc<Catalog>,
    pub configuration: Configuration,
}

impl Loaded {
    pub fn new(number: u64, configuration: Configuration) -> Result<Self> {
        let catalog: Catalog = unpack(&configuration.catalog).context("cannot read the loader's catalog")?;
        catalog.check().map_err(|fault| anyhow!("the loader's catalog is not valid: {fault}"))?;
        Ok(Self { number, catalog: Rc::new(catalog), configuration })
    }

    pub fn for_client(&self) -> Generation {
        let Configuration { settings, package_folder, .. } = self.configuration.clone();
        Generation { number: self.number, settings, package_folder }
    }
}

pub struct Factories {
    pub in_force: Loaded,
    pub candidate: Option<Loaded>,
    /// By generation. Each is started by its first request, and again if it has died.
    pub running: HashMap<u64, (Subprocess, Link<FactoryRequest>)>,
    host: Rc<Host>,
    poller: Rc<Poller>,
}

impl Factories {
    pub fn new(in_force: Loaded, host: Rc<Host>, poller: Rc<Poller>) -> Self {
        Self { in_force, candidate: None, running: HashMap::new(), host, poller }
    }

    /// The candidate, if that is the one wanted, and otherwise the one in force.
    pub fn choose(&self, wanted: u64) -> &Loaded {
        self.candidate.as_ref().filter(|candidate| candidate.number == wanted).unwrap_or(&self.in_force)
    }

    /// If the request cannot be delivered, the channel in it closes, which fails its cell or template.
    pub fn send(&mut self, wanted: u64, request: FactoryRequest) -> Result<()> {
        let number = self.choose(wanted).number;
        let (process, mut link) = match self.running.remove(&number) {
            Some(running) => running,
            None => self.start(self.choose(wanted))?,
        };
        link.queue(request);
        self.running.insert(number, (process, link));
        Ok(())
    }

    pub fn flush(&mut self) {
        let candidate = self.candidate.as_ref().map(|candidate| candidate.number);
        for (number, (_, link)) in &mut self.running {
            // If the factory has died, its channel is about to say so.
            let _ = link.flush();
            if *number != self.in_force.number && Some(*number) != candidate && !link.has_backlog() {
                // It exits once it has read the rest.
                link.channel.close_for_sending();
            }
        }
    }

    /// Kills and reaps them all. It waits, so it is only for the supervisor's own end.
    pub fn stop_all(&mut self) {
        for (_, (process, _)) in self.running.drain() {
            process.kill();
            let _ = nix::sys::wait::waitpid(process.pid, None);
        }
    }

    /// A factory sends nothing, so its channel is ready only when it has room, or has closed.
    pub fn on_ready(&mut self, number: u64) {
        let Some((_, link)) = self.running.get(&number) else { return };
        if !link.channel.try_receive::<()>().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            self.running.remove(&number);
            if number == self.in_force.number {
                log::warn("the cell factory died; the next cell starts another");
            }
        }
    }

    fn start(&self, loaded: &Loaded) -> Result<(Subprocess, Link<FactoryRequest>)> {
        let mut command = own_binary(&[factory::ARGUMENT.to_owned()]);
        command.env_clear().current_dir("/").process_group(0).stdout(Stdio::null());
        let (process, channel) = Subprocess::start(command).context("cannot start the cell factory")?;
        let mut link = Link::new(channel, self.poller.clone(), Token(Source::Factory, loaded.number))?;
        let Configuration { catalog, images, .. } = loaded.configuration.clone();
        let (host, realm) = (self.host.setup.info.clone(), self.host.setup.realm.clone());
        link.queue(FactoryRequest::SetUp { catalog, images, host, realm });
        Ok((process, link))
    }
}
