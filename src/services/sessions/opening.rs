//! How a session comes to be: it is opened, forked from another, or found in the state folder at the start.

use super::address::RECORD_LIFE;
use super::disks::HostDisk;
use super::life::{Contents, FirstInterpreter};
use super::memory::Memory;
use super::open::{Life, Loss, OpenSession};
use super::proxy::SessionProxy;
use super::record::{FORMAT, SessionRecord, now_ms};
use super::request::{ForkRequest, SessionRequest, Storage, check_idle, check_labels};
use super::service::{CATEGORY, Sessions};
use crate::config::Tenant;
use crate::disk::{DiskKind, DiskTask};
use crate::init::FileOperation;
use crate::job::{Code, Limits, Problem, RunRequest, random_hex};
use crate::layers::Caller;
use crate::runner::SessionCell;
use crate::runtime::{DEFAULT_LANGUAGE, Runtimes};
use crate::services::environments::check_may_mount;
use crate::store::{Charge, Micros, Reservation};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

const STORE_RETRY: Duration = Duration::from_secs(1);

/// The id of a session that tools open, and the handle that it was derived from.
pub struct Handle {
    pub id: String,
    pub name: String,
}

impl Sessions {
    pub async fn open(
        self: &Arc<Self>,
        caller: Caller,
        request: SessionRequest,
        handle: Option<Handle>,
    ) -> Result<Arc<OpenSession>, Problem> {
        let SessionRequest { language, env, files, limits, policy, user, network, storage, .. } = request;
        let caller = Caller { user: user.clone(), ..caller };
        let config = &caller.config.sessions;
        let (mut defaults, mut ceilings) = (caller.config.job_defaults(), caller.ceilings());
        let is_on_disk = storage == Some(Storage::Disk);
        if is_on_disk {
            defaults.disk_mb = config.disk_mb;
            ceilings.disk_mb = config.max_disk_mb;
        }
        let first = if language.is_some() { FirstInterpreter::Default } else { FirstInterpreter::None };
        let environment = request.environment.or(caller.tenant.default_environment());
        let volumes = request.volumes;
        let asked = RunRequest {
            env,
            files,
            limits,
            policy,
            user,
            network,
            environment,
            volumes,
            ..RunRequest::default()
        };
        let mut job = asked.into_job(&defaults, &ceilings)?;
        check_may_mount(&caller, job.environment_name(), &job.volumes)?;
        self.runner.choose_build(&mut job)?;
        job.language = match language {
            Some(language) => language,
            None => default_language(&caller.tenant, self.runner.settings().runtimes_in(job.root())?),
        };
        self.runner.check_session(&mut job)?;
        self.check_still_allowed(&caller, &job, is_on_disk)?;
        let mut record = SessionRecord {
            version: FORMAT,
            contexts: Vec::new(),
            id: handle.as_ref().map_or_else(|| random_hex(16), |handle| handle.id.clone()),
            tenant: caller.tenant.name().to_owned(),
            user: caller.user.clone(),
            name: handle.map(|handle| handle.name),
            language: job.language,
            env: job.env,
            limits: job.limits,
            policy: job.policy,
            network: job.network,
            environment: job.environment,
            volumes: job.volumes,
            login: request.login.unwrap_or_default(),
            // `fill` replaces `Image` with the kind of disk that the helper could make.
            disk: if is_on_disk { Some(DiskKind::Image) } else { None },
            between_runs: request.between_runs.unwrap_or_default(),
            idle_ms: request
                .idle_ms
                .map_or(Ok(config.idle.as_millis() as u64), |idle_ms| check_idle(idle_ms, config))?,
            on_idle: request.on_idle.unwrap_or_default(),
            lifetime_ms: None,
            deadline_at: None,
            on_deadline: request.on_deadline,
            keep_paused_ms: None,
            sandbox: request.sandbox,
            labels: check_labels(request.labels.unwrap_or_default())?,
            secret: random_hex(32),
            created_at: now_ms(),
            paused_at: None,
            is_held: false,
        };
        if let Some(lifetime_ms) = request.lifetime_ms {
            record.set_lifetime(lifetime_ms, config)?;
        }
        record.set_keep_paused(request.keep_paused_ms, config)?;
        self.admitter.admit(&caller, CATEGORY).await?;
        let sessions = self.clone();
        self.to_the_end(
            async move { sessions.create(&caller, record, Contents::Files(job.files), first).await },
        )
        .await
    }

    /// A new session with a copy of the files, and the same settings. It waits for a run that is under way.
    pub async fn fork(
        self: &Arc<Self>,
        caller: Caller,
        original: &Arc<OpenSession>,
        request: ForkRequest,
    ) -> Result<Arc<OpenSession>, Problem> {
        let caller = Caller { user: original.user.clone(), ..caller };
        let mut record = original.record();
        if let Some(labels) = request.labels {
            record.labels = check_labels(labels)?;
        }
        let (id, secret) = (random_hex(16), random_hex(32));
        let mut record =
            SessionRecord { id, secret, name: None, created_at: now_ms(), paused_at: None, ..record };
        if let Some(lifetime_ms) = request.lifetime_ms.or(record.lifetime_ms) {
            record.set_lifetime(lifetime_ms, &caller.config.sessions)?;
        }
        self.check_still_allowed(&caller, &record.job(), record.disk.is_some())?;
        self.admitter.admit(&caller, CATEGORY).await?;
        let in_use = original.begin_use(false);
        let turn = original.take_turn().await;
        let source = self.cell_of(&caller, original, FirstInterpreter::None).await?;
        let (sessions, original) = (self.clone(), original.clone());
        self.to_the_end(async move {
            let _held = (in_use, turn);
            let fork =
                sessions.create(&caller, record, Contents::CopyOf(source), FirstInterpreter::None).await?;
            sessions.record_step_from(&caller.origin, &original, "forked");
            Ok(fork)
        })
        .await
    }

    async fn create(
        self: &Arc<Self>,
        caller: &Caller,
        record: SessionRecord,
        contents: Contents,
        first: FirstInterpreter<'_>,
    ) -> Result<Arc<OpenSession>, Problem> {
        let mut life = Life { reservation: Some(self.count_session(caller, true).await?), ..Life::default() };
        if record.disk.is_some() {
            let host = HostDisk::of(self.records.state_dir())?;
            life.disk_claim = Some(self.local.disk_quotas.claim(caller, record.limits.disk_mb, &host)?);
            host.check_room_for(record.limits.disk_mb, caller.config.sessions.disk_reserve_mb)?;
        }
        let open = self.assemble(caller, record, life)?;
        if let Err(problem) = self.fill(caller, &open, contents, first).await {
            let mut life = open.life.lock().await;
            if let Some(cell) = open.cell() {
                cell.tell(&FileOperation::SkipLastSave);
                self.bury_cell(&open, &mut life, None).await;
            }
            if open.is_on_disk() && self.records.mark_unfinished(&open.id).await.is_ok() {
                self.remove_disk(&open.id).await;
            }
            if let Some(reservation) = life.reservation.take() {
                reservation.settle(Vec::new()).await;
            }
            return Err(problem);
        }
        self.all().insert(open.id.clone(), open.clone());
        self.record_step_from(&caller.origin, &open, "opened");
        tokio::spawn(self.clone().keep(open.clone()));
        Ok(open)
    }

    /// Gives a new session its disk, its cell and its files.
    async fn fill(
        &self,
        caller: &Caller,
        open: &OpenSession,
        mut contents: Contents,
        first: FirstInterpreter<'_>,
    ) -> Result<(), Problem> {
        let mut life = open.life.lock().await;
        if open.is_on_disk() {
            self.records.mark_unfinished(&open.id).await?;
            let mut kind = None;
            if let Contents::CopyOf(source) = &contents {
                kind = self.reflink(source, &open.id).await?;
            }
            if kind.is_some() {
                contents = Contents::Files(Vec::new());
            } else {
                let size_mb = open.state().record.limits.disk_mb;
                kind = self.runner.work_on_disk(&DiskTask::Create { name: open.id.clone(), size_mb }).await?;
            }
            open.state().record.disk = Some(kind.ok_or_else(|| Problem::fault("no disk was made"))?);
        }
        self.start_cell(caller, open, &mut life, contents, first).await?;
        self.save(open, open.record()).await?;
        self.publish_address(open).await
    }

    /// `None` where blocks cannot be shared, and the files have to be copied.
    async fn reflink(&self, source: &SessionCell, name: &str) -> Result<Option<DiskKind>, Problem> {
        let Some(disk) = source.disk_name().filter(|_| !self.local.lacks_reflinks.load(Ordering::Relaxed))
        else {
            return Ok(None);
        };
        source.files(&FileOperation::Sync, None).await?.map_err(Problem::fault)?;
        let kind = self
            .runner
            .work_on_disk(&DiskTask::Reflink { source: disk.to_owned(), name: name.to_owned() })
            .await?;
        self.local.lacks_reflinks.store(kind.is_none(), Ordering::Relaxed);
        Ok(kind)
    }

    /// Takes over the sessions on disk that the last daemon left, as paused ones.
    pub async fn recover(self: &Arc<Self>) -> anyhow::Result<()> {
        let found = self.records.load()?;
        for mut record in found.sessions {
            if record.paused_at.is_none() {
                record.paused_at = Some(now_ms());
                if let Err(problem) = self.records.save(&record).await {
                    tracing::warn!(session = record.id, "{problem}");
                }
            }
            let disk_claim = Some(self.local.disk_quotas.count(&record.tenant, record.limits.disk_mb));
            // Its tenant may be gone, or have lost rights. Resuming checks that, and gives it the real proxy.
            let stand_in = Caller::new(self.snapshot.get().config.clone(), Arc::new(Tenant::default_admin()));
            let network = std::mem::take(&mut record.network);
            let open = self.assemble(&stand_in, record, Life { disk_claim, ..Life::default() })?;
            {
                let mut state = open.state();
                state.record.network = network;
                state.unreported_loss = Some(Loss { cause: "The daemon was restarted", has_all_files: true });
                state.has_unannounced_loss = true;
            }
            self.all().insert(open.id.clone(), open.clone());
            tokio::spawn(self.clone().keep(open));
        }
        let sessions = self.clone();
        tokio::spawn(async move {
            for name in found.unfinished {
                sessions.remove_disk(&name).await;
            }
        });
        Ok(())
    }

    /// Tells the store of the sessions that [`Self::recover`] found, as soon as it answers. Those of a tenant
    /// that is shut out are left for a later call.
    pub async fn register_recovered(self: Arc<Self>) {
        let recovered: Vec<_> = self.all().values().cloned().collect();
        for open in recovered {
            while self.register(&open).await.is_err() {
                tokio::time::sleep(STORE_RETRY).await;
            }
        }
    }

    async fn register(&self, open: &OpenSession) -> Result<(), Problem> {
        let mut life = open.life.lock().await;
        if let Some(owner) =
            self.owner(open).filter(|_| life.reservation.is_none() && !open.closing.is_cancelled())
        {
            self.publish_address(open).await?;
            life.reservation = Some(self.count_session(&owner, false).await?);
        }
        Ok(())
    }

    fn assemble(
        &self,
        caller: &Caller,
        record: SessionRecord,
        mut life: Life,
    ) -> Result<Arc<OpenSession>, Problem> {
        let Limits { memory_mb, disk_mb, .. } = record.limits;
        if record.disk.is_some() {
            life.disk_time = Some(self.tally.time_disk(&record.tenant, disk_mb));
        }
        let memory = Memory::new(&self.budget, &record.tenant, memory_mb);
        let proxy = SessionProxy::new(self.proxy_for(caller, &record.job())?);
        Ok(OpenSession::new(record, memory, proxy, self.shutdown.interrupt.child_token(), life))
    }

    /// A session that exists already counts whatever the limit is.
    async fn count_session(&self, caller: &Caller, is_new: bool) -> Result<Reservation, Problem> {
        let accounts = caller.accounts();
        let expires = self.node.store.now() + RECORD_LIFE.as_micros() as Micros;
        let charges: Vec<_> = accounts
            .iter()
            .map(|account| {
                let limit = match (account.quota.sessions, account.user) {
                    _ if !is_new => None,
                    (Some(limit), _) => Some(limit),
                    (None, None) => Some(caller.config.sessions.per_tenant),
                    (None, Some(_)) => None,
                };
                Charge { key: account.key(CATEGORY, ""), amount: 1, limit, expires }
            })
            .collect();
        self.node.reserve(&charges).await?.map_err(|index| {
            let who = accounts[index].describe();
            let limit = charges[index].limit.unwrap_or(0);
            let detail = format!(
                "sessions is {limit} for {who}, and that many are open; delete one, or wait for one to expire"
            );
            Problem::new(Code::QuotaExceeded, detail)
                .retry_after(caller.config.sessions.idle.min(Duration::from_secs(60)))
        })
    }
}

/// Python, or else the first language with sessions that the tenant may use and the environment has.
fn default_language(tenant: &Tenant, runtimes: &Runtimes) -> String {
    let allowed: Vec<&str> = match &tenant.languages {
        Some(names) => names.iter().map(|name| name.get_ref().as_str()).collect(),
        None => runtimes.found.iter().map(|runtime| &*runtime.name).collect(),
    };
    let usable = allowed
        .iter()
        .flat_map(|name| runtimes.get(name))
        .filter(|runtime| runtime.definition.session.is_some());
    match usable.min_by_key(|runtime| runtime.name != DEFAULT_LANGUAGE) {
        Some(runtime) => runtime.name.clone(),
        None => DEFAULT_LANGUAGE.to_owned(),
    }
}
