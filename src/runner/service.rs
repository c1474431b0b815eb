//! The runner's face to the rest of the program.

use super::caches::{self, CacheStatus, SharedCaches};
use super::client::{Client, Lifecycle};
use super::compiled_programs::CompiledPrograms;
use super::control::Control;
use super::execute::Cells;
use super::pool::{PoolSettings, PoolStatus, UnusableTemplate};
use super::probe::{self, Versions};
use super::session::{CellStart, SessionCell};
use super::source::clean_source;
use super::{check, compile, entry, pack, template_trial, warm};
use crate::async_channel::AsyncChannel;
use crate::disk::{DiskKind, DiskReply, DiskTask};
use crate::job::{Job, JobResult, Limits, MIB, Problem, quoted};
use crate::runtime::{CACHES_IN_STATE, Runtime};
use crate::settings::Settings;
use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::{Arc, Mutex};
use tokio::sync::mpsc;
use wire::Fd;
use wire::channel::Channel;
use wire::protocol::{Id, Request};

pub struct Runner {
    current: Mutex<Arc<Snapshot>>,
    /// For each build of an environment, what its jobs and sessions hold. Lock it after `current`.
    holds: Mutex<HashMap<String, Arc<()>>>,
}

/// All that a reload replaces.
struct Snapshot {
    cells: Cells,
    versions: Versions,
}

impl Runner {
    /// Call it inside a tokio runtime, once the supervisor's greeting has been read.
    pub fn new(
        channel: Channel,
        settings: Settings,
        first_id: Id,
    ) -> std::io::Result<(Self, mpsc::UnboundedReceiver<Lifecycle>)> {
        let (client, lifecycle) =
            Client::start(channel, pool_settings(&settings), first_id, settings.gateway.is_some())?;
        Ok((Self::with(client, settings, Arc::default()), lifecycle))
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.snapshot().cells.settings.clone()
    }

    /// A runner for trying out a reload's settings in real cells. This one goes on as it was.
    pub fn candidate(&self, settings: Settings) -> Self {
        Self::with(self.client(), settings, self.snapshot().cells.caches.clone())
    }

    /// New jobs get the candidate's settings. The pools are emptied; jobs under way are not touched.
    pub fn adopt(&self, candidate: &Self) {
        let snapshot = candidate.snapshot();
        let pools = pool_settings(&snapshot.cells.settings);
        *self.current.lock().expect("no holder panics") = snapshot;
        self.client().reconfigure(pools);
    }

    pub fn announce_ready(&self) -> Result<(), Problem> {
        self.client().send(&Request::Ready)
    }

    /// Tells the supervisor that the candidate is in force, or why it was refused.
    pub fn answer_reload(&self, outcome: Result<(), &str>) -> Result<(), Problem> {
        self.client().send(&Request::Reloaded(outcome.map_err(wire::shortened)))
    }

    pub fn reload_packages(&self) -> Result<(), Problem> {
        self.client().send(&Request::ReloadPackages)
    }

    /// Refuses a job that this daemon could not run. Also gives its language and policy their proper names.
    pub fn check(&self, job: &mut Job) -> Result<(), Problem> {
        self.choose_build(job)?;
        check::job(&self.settings(), job)
    }

    /// As [`Self::check`], for a session's cell.
    pub fn check_session(&self, job: &mut Job) -> Result<(), Problem> {
        self.choose_build(job)?;
        check::session(&self.settings(), job)
    }

    /// Gives the job the build that has its environment's name, unless it has one.
    pub fn choose_build(&self, job: &mut Job) -> Result<(), Problem> {
        let Some(chosen) = job.environment.as_mut().filter(|chosen| chosen.build.is_empty()) else {
            return Ok(());
        };
        // Held to the end, so that once a reload has taken a name away, `builds_in_use` knows all who chose it.
        let current = self.current.lock().expect("no holder panics");
        let Some(environment) = current.cells.settings.environment_named(&chosen.name) else {
            let why = format!("{} is unknown; GET /v1/environments lists them", quoted(&chosen.name));
            return Err(Problem::invalid("environment", why));
        };
        chosen.build.clone_from(&environment.build);
        let mut holds = self.holds.lock().expect("no holder panics");
        chosen.hold = Some(holds.entry(chosen.build.clone()).or_default().clone());
        Ok(())
    }

    /// The builds that jobs and sessions have chosen, and have not yet finished with.
    pub fn builds_in_use(&self) -> Vec<String> {
        let mut holds = self.holds.lock().expect("no holder panics");
        holds.retain(|_, hold| Arc::strong_count(hold) > 1);
        holds.keys().cloned().collect()
    }

    /// Runs a job that passed [`Self::check`].
    pub async fn run(&self, job: &Job, control: &Control) -> Result<JobResult, Problem> {
        let snapshot = self.snapshot();
        let Snapshot { cells, versions } = &*snapshot;
        let runtime = cells.settings.runtime_of(job)?;
        let scripted =
            job.build_script.as_ref().map(|script| runtime.with_build_script(script)).transpose()?;
        let runtime = scripted.as_ref().unwrap_or(runtime);
        let job = &*caches::with_wrappers(cells, job, runtime)?;
        let entry = entry::entry(job, &runtime.definition, versions.of(cells, runtime)).await?;
        let argv = [runtime.command(&entry, &job.limits), job.args.clone()].concat();
        let warm = warm::start_for(cells, job, runtime, &entry.file, control)?;
        let run = async |job: &Job| {
            let archive = pack::archive(job, runtime, Some(&entry.file), &argv);
            let ran = cells.execute(job, archive, warm, control).await?;
            Ok(JobResult { files: ran.returned.into_output(job.return_files), ..ran.result })
        };
        let mut result = match &runtime.definition.compile {
            None => run(job).await?,
            Some(step) => compile::compile_then(cells, job, runtime, step, &entry, control, run).await?,
        };
        if let Some(warning) = clean_source(&job.code, runtime).warning {
            result.add_to_message(&warning);
        }
        Ok(result)
    }

    /// For a job that passed [`Self::check_session`].
    pub async fn open_session(&self, start: CellStart<'_>) -> Result<SessionCell, Problem> {
        SessionCell::open(&self.snapshot().cells, start).await
    }

    /// Has the supervisor start a disk helper for this task.
    pub async fn work_on_disk(&self, task: &DiskTask) -> Result<Option<DiskKind>, Problem> {
        let (ours, theirs) = Channel::pair().map_err(Problem::shortage)?;
        ours.try_send(task).map_err(Problem::fault)?;
        self.client().send(&Request::DiskHelper(Fd::new(theirs)))?;
        let reply: DiskReply = AsyncChannel::new(ours)
            .map_err(Problem::shortage)?
            .receive()
            .await
            .map_err(|_| Problem::shortage("no disk helper answered"))?;
        reply.map_err(Problem::fault)
    }

    /// The runtime's version, as it gives it inside a cell.
    pub async fn version(&self, runtime: &Runtime) -> Result<String, Problem> {
        let snapshot = self.snapshot();
        snapshot.versions.of(&snapshot.cells, runtime).await
    }

    /// Runs the runtime's example program, and gives its version if that works.
    pub async fn try_out(&self, runtime: &Runtime) -> Result<String, Problem> {
        let job = runtime.job(&runtime.definition.example, probe::limits(&self.settings()));
        probe::check_example(self.run(&job, &Control::default()).await?)?;
        self.version(runtime).await
    }

    /// Runs the daemon's own binary with `argument` in place of the job's code, and gives what it printed.
    pub async fn run_own_program(&self, job: Job, argument: &str) -> Result<String, Problem> {
        let job = Job { limits: probe::limits(&self.settings()), ..job };
        probe::run_own_program(&self.snapshot().cells, &job, argument).await
    }

    /// Keeps a cell ready for the tenant's plain jobs in this runtime.
    pub fn keep_warm(&self, runtime: &Runtime, tenant: &str, limits: Limits) {
        let key =
            warm::pool_key(&runtime.job("", limits), runtime, Default::default(), tenant, Default::default());
        self.client().prepare(&key, tenant, true);
    }

    /// `state_dir` is the path by which this process reaches the state folder.
    pub fn keep_caches_in(&self, state_dir: &Path) {
        self.snapshot().cells.caches.keep_in(state_dir.join(CACHES_IN_STATE));
    }

    /// For a process that is about to start in a session: builds the shared caches that its command could use.
    pub fn note_command(&self, job: &Job) -> Result<(), Problem> {
        caches::note_commands(&self.snapshot().cells, job)?;
        Ok(())
    }

    /// The state of each language's shared cache, once some job has wanted it.
    pub fn caches(&self) -> BTreeMap<String, CacheStatus> {
        self.snapshot().cells.caches.statuses()
    }

    pub fn pools(&self) -> Vec<PoolStatus> {
        self.client().pools()
    }

    pub fn unusable_templates(&self) -> Vec<UnusableTemplate> {
        self.client().unusable_templates()
    }

    /// Starts the runtime's plain template, and one for each group of preloads. Gives those that cannot be used.
    pub async fn try_templates(&self, runtime: &Runtime) -> Vec<UnusableTemplate> {
        template_trial::try_all(&self.snapshot().cells, runtime).await
    }

    fn with(client: Arc<Client>, settings: Settings, caches: Arc<SharedCaches>) -> Self {
        let reuse_mb = settings.reuse_mb.unwrap_or((settings.memory_mb / 64).clamp(32, 256));
        let programs = Arc::new(CompiledPrograms::new(reuse_mb * MIB));
        let cells =
            Cells { client, settings: Arc::new(settings), session_imports: Arc::default(), caches, programs };
        let snapshot = Snapshot { cells, versions: Versions::default() };
        Self { current: Mutex::new(Arc::new(snapshot)), holds: Mutex::default() }
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        self.current.lock().expect("no holder panics").clone()
    }

    fn client(&self) -> Arc<Client> {
        self.snapshot().cells.client.clone()
    }
}

fn pool_settings(settings: &Settings) -> PoolSettings {
    // A waiting cell takes 2 to 15 MiB, so even at the most they hold a small part of the host's memory.
    let cells_for_memory = (settings.memory_mb / 32).max(16);
    let template_memory_mb = settings.template_memory_mb.unwrap_or((settings.memory_mb / 12).max(140));
    PoolSettings {
        generation: settings.generation,
        cells: settings.pool_cells,
        total_cells: settings.most_pooled_cells.min(cells_for_memory) as usize,
        template_memory_bytes: template_memory_mb * MIB,
        limits: Limits::DEFAULT.clamped(&settings.ceilings).for_cell(),
    }
}
