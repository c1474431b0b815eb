//! The unprivileged half of running a job: it packs the job, asks the supervisor for a cell, moves the
//! streams, and words the result.

mod check;
mod client;
mod compile;
mod control;
mod entry;
mod execute;
mod pack;
mod probe;
mod proxied;
mod session;
mod streams;
mod verdict;
mod warm;

pub use client::Lifecycle;
pub use compile::Compilation;
pub use control::{Control, Gate, Stream, Watcher};
pub use execute::TEMPLATE_WAIT;
pub use session::Session;
pub use verdict::signal_number;

use crate::config::Tenant;
use crate::job::{Job, JobResult, Limits, Problem, WorkPath};
use crate::runtime::Runtime;
use crate::supervisor::protocol::{PoolStatus, Request, Settings, WarmChoice, unpack};
use crate::sys::channel::{Channel, exactly};
use client::Client;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use warm::Choice;

pub struct Runner {
    client: Arc<Client>,
    settings: Mutex<Arc<Settings>>,
    versions: Mutex<HashMap<String, String>>,
}

impl Runner {
    /// Call it inside a tokio runtime.
    pub fn new(
        channel: Channel,
        settings: Settings,
    ) -> std::io::Result<(Self, mpsc::UnboundedReceiver<Lifecycle>)> {
        let (client, lifecycle) = Client::start(channel, settings.gateway.is_some())?;
        Ok((Self { client, settings: Mutex::new(Arc::new(settings)), versions: Mutex::default() }, lifecycle))
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.lock().expect("no holder panics").clone()
    }

    pub fn replace_settings(&self, settings: Settings) {
        *self.settings.lock().expect("no holder panics") = Arc::new(settings);
        self.versions.lock().expect("no holder panics").clear();
    }

    pub fn announce_ready(&self) -> Result<(), Problem> {
        self.client.send(&Request::Ready, &[])
    }

    /// Runs a job that passed [`Self::check`].
    pub async fn run(&self, job: &Job, control: &Control) -> Result<JobResult, Problem> {
        let settings = self.settings();
        let runtime = settings.runtimes.get(&job.language)?;
        let entry = entry::entry(job, &runtime.definition, self.version(runtime)).await?;
        let argv = [runtime.command(&entry, &job.limits), job.args.clone()].concat();
        let warm = self.warm_choice(job, runtime, &entry.file, control)?;
        let run = async |job: &Job| {
            Ok(self
                .execute(job, pack::archive(job, runtime, Some(&entry.file), &argv), warm, control)
                .await?
                .into_result())
        };
        match &runtime.definition.compile {
            None => run(job).await,
            Some(compile) => self.compile_then(job, runtime, compile, &entry, control, run).await,
        }
    }

    fn warm_choice(
        &self,
        job: &Job,
        runtime: &Runtime,
        file: &WorkPath,
        control: &Control,
    ) -> Result<Option<WarmChoice>, Problem> {
        let fork_only = self.settings().fork_only.contains(&job.policy);
        let tenant = control.tenant.clone().or_else(|| fork_only.then(|| Tenant::sole().name().to_owned()));
        // A runtime that started ahead expects the usual file, and no waiting cell has a proxy.
        let fits =
            (*file == runtime.definition.file || runtime.definition.warm.is_none()) && job.network.is_empty();
        let Some(tenant) = tenant.filter(|_| fits) else { return Ok(None) };
        let choice = |preloads| WarmChoice { runtime: runtime.name.clone(), preloads, tenant };
        // A file that cannot be opened hides no module.
        let modules = |preloads| {
            if fork_only { Some(Arc::default()) } else { self.client.preloaded(&runtime.name, preloads) }
        };
        match warm::choose(job, runtime, modules)? {
            Choice::Warm(preloads) => Ok(Some(choice(preloads))),
            Choice::ColdFor(preloads) => self.prepare(choice(preloads), job, false).map(|()| None),
            Choice::Cold => Ok(None),
        }
    }

    /// Keeps a cell ready for the tenant's plain jobs in this language.
    pub fn keep_warm(&self, language: &str, tenant: &str, limits: Limits) -> Result<(), Problem> {
        let choice = WarmChoice {
            runtime: language.to_owned(),
            preloads: Default::default(),
            tenant: tenant.to_owned(),
        };
        self.prepare(choice, &Job::new(language, "", limits), true)
    }

    fn prepare(&self, warm: WarmChoice, job: &Job, pinned: bool) -> Result<(), Problem> {
        self.client
            .send(&Request::Prepare { warm, policy: job.policy.clone(), limits: job.limits, pinned }, &[])
    }

    pub async fn pools(&self) -> Result<Vec<PoolStatus>, Problem> {
        let mut ticket = self.client.ticket(CancellationToken::new());
        self.client.send(&Request::Pools { job: ticket.job }, &[])?;
        exactly(ticket.next().await?.1).and_then(|[file]| unpack(file)).map_err(Problem::fault)
    }
}
