//! What the loader has read for the gateway, so that the gateway needs no access to the operator's files.

use crate::config::{Config, LoadedFiles, Pem, StdioClient};
use crate::document::Document;
use crate::environment::Manifest;
use crate::job::{Isolation, Job, Limits, Problem, name_of};
use crate::runtime::{Preloads, Runtime, Runtimes};
use anyhow::{Context, Result};
use privileged::host::HostSetup;
use serde::{Deserialize, Serialize};
use std::path::PathBuf;
use wire::channel::unpack;
use wire::protocol::Generation;
use wire::{Fd, HostInfo, Layer};

#[derive(Clone, Serialize, Deserialize)]
pub struct Settings {
    pub ceilings: Limits,
    pub config: Document,
    /// The host's.
    pub runtimes: Runtimes,
    pub environments: Vec<Environment>,
    /// The policies that new jobs may name.
    pub policies: Vec<String>,
    /// Those under which only a template's fork can run.
    pub fork_only: Vec<String>,
    /// Those under which a program in the work folder can be started.
    pub execute_work: Vec<String>,
    /// Those that let a runtime be read and executed. Under another, a warm start could do what a cold one cannot.
    pub start_runtimes: Vec<String>,
    /// Those under which a session has an agent, and so more than its one interpreter.
    pub with_agent: Vec<String>,
    /// The most cells that wait in one pool.
    pub pool_cells: usize,
    pub template_memory_mb: Option<u64>,
    /// Whether cells see the state folder's shared caches.
    pub has_shared_caches: bool,
    /// The most memory for compiled programs, if the configuration sets it.
    pub reuse_mb: Option<u64>,
    pub gateway: Option<GatewaySettings>,
    pub isolation: Isolation,
    /// What the host, or the daemon's own cgroup, has.
    pub memory_mb: u64,
    /// How many cells jobs and sessions can have at once.
    pub most_cells: u64,
    /// How many more can wait in pools.
    pub most_pooled_cells: u64,

    // These two come from the supervisor. See [`Self::for_generation`].
    #[serde(skip)]
    pub generation: u64,
    #[serde(skip)]
    pub package_folder: Option<Fd>,
}

/// One build of an environment.
#[derive(Clone, Serialize, Deserialize)]
pub struct Environment {
    pub build: String,
    pub manifest: Manifest,
    /// False once it has been replaced or removed. Only the jobs and sessions that chose it before then use it.
    pub has_name: bool,
    /// Or why it cannot be used.
    pub runtimes: Result<Runtimes, String>,
    /// In an image, the words that start the daemon's own binary with the host's libraries.
    pub program_loader: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct GatewaySettings {
    pub state_dir: PathBuf,
    /// The uid and gid to take, under a root daemon.
    pub user: Option<(u32, u32)>,
    pub api_key: Option<String>,
    pub tls: Option<Pem>,
    pub loaded_files: LoadedFiles,
    /// The client to serve MCP to. The one socket is then stdin.
    pub stdio: Option<StdioClient>,
    /// The listening sockets outlast the daemon.
    pub activated: bool,
    /// The addresses of its TCP listeners.
    pub addresses: Vec<std::net::SocketAddr>,
    /// A hash of every file that was loaded.
    pub files_sha256: String,
    /// For the gateway to log, since the loader must not wait for stderr.
    pub warnings: Vec<String>,
    pub packages: PackageWatch,
}

/// How the gateway can tell that another package set has been put in force, or that environments have changed.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct PackageWatch {
    /// The folder of the set that was loaded.
    pub set: Option<PathBuf>,
    /// The path of the link to the current set, from [`Settings::package_folder`].
    pub link: PathBuf,
    /// What that link held.
    pub target: Option<PathBuf>,
    /// What the environments' revision link, which lies beside it, held.
    pub revision: Option<PathBuf>,
    /// The device and inode of [`Settings::package_folder`].
    pub folder_id: (u64, u64),
}

impl Settings {
    /// For a gateway, which gets its settings through the supervisor.
    pub fn receive(generation: Generation) -> Result<Self> {
        let packed = generation.settings.as_ref().context("the supervisor sent no settings")?;
        Ok(unpack::<Self>(packed)?.for_generation(generation))
    }

    pub fn for_generation(self, generation: Generation) -> Self {
        Self { generation: generation.number, package_folder: generation.package_folder, ..self }
    }

    pub fn named_environments(&self) -> impl Iterator<Item = &Environment> {
        self.environments.iter().filter(|environment| environment.has_name)
    }

    pub fn environment_named(&self, name: &str) -> Option<&Environment> {
        self.named_environments().find(|environment| environment.manifest.name.eq_ignore_ascii_case(name))
    }

    /// The languages of a [`Job::root`].
    pub fn runtimes_in(&self, root: &str) -> Result<&Runtimes, Problem> {
        if root.is_empty() {
            return Ok(&self.runtimes);
        }
        match self.environment_of(root).map(|environment| &environment.runtimes) {
            Some(Ok(runtimes)) => Ok(runtimes),
            Some(Err(_)) => Err(Problem::invalid("environment", "cannot be used; the daemon's log says why")),
            None => Err(Problem::invalid("environment", "its files have been deleted")),
        }
    }

    pub fn runtime_of(&self, job: &Job) -> Result<&Runtime, Problem> {
        self.runtimes_in(job.root())?.get(&job.language)
    }

    /// How the job's cell starts the daemon's own binary with `argument`.
    pub fn own_program(&self, job: &Job, argument: &str) -> Vec<String> {
        let loader = self.environment_of(job.root()).map(|environment| &environment.program_loader[..]);
        crate::agent::argv(loader.unwrap_or_default(), argument)
    }

    /// The names of the preload groups of a pool or a template.
    pub fn preload_names(&self, root: &str, language: &str, preloads: Preloads) -> Vec<&str> {
        self.runtimes_in(root).map(|runtimes| runtimes.preload_names(language, preloads)).unwrap_or_default()
    }

    pub fn environment_name(&self, root: &str) -> Option<&str> {
        self.environment_of(root).map(|environment| &*environment.manifest.name)
    }

    pub fn is_image(&self, root: &str) -> bool {
        self.environment_of(root).is_some_and(|environment| environment.manifest.image.is_some())
    }

    fn environment_of(&self, root: &str) -> Option<&Environment> {
        self.environments.iter().find(|environment| environment.build == root)
    }

    /// For the operator: the environments that cannot be used, and those that tenants name and that do not exist.
    pub fn environment_warnings(&self, config: &Config) -> Vec<String> {
        let unknown = config.unknown_environments(|name| self.environment_named(name).is_some());
        let mut warnings: Vec<_> = unknown.iter().map(ToString::to_string).collect();
        for Environment { manifest, runtimes, .. } in self.named_environments() {
            if let Err(cause) = runtimes {
                warnings.push(format!("the environment {} cannot be used: {cause}", manifest.name));
            }
        }
        warnings
    }

    /// Without them no cell has a loopback of its own, and so none has a proxy.
    pub fn has_net_namespaces(&self) -> bool {
        self.isolation.namespaces.iter().any(|name| name == "net")
    }

    pub fn describe_host(&mut self, host: &HostSetup) {
        self.isolation = isolation(&host.info, host.cgroups.folders.v2);
        self.memory_mb = crate::host::memory_mb(&host.cgroups);
        self.most_pooled_cells = host.info.most_cells / 8;
        self.most_cells = host.info.most_cells - self.most_pooled_cells;
    }
}

/// The layers of every cell on this host.
fn isolation(host: &HostInfo, cgroup_v2: bool) -> Isolation {
    let namespaces = [
        ("user", true),
        ("pid", true),
        ("net", host.has(Layer::Net)),
        ("ipc", host.has(Layer::Ipc)),
        ("mount", true),
        ("uts", host.has(Layer::Uts)),
        ("cgroup", host.has(Layer::Cgroupns)),
    ];
    let has_cgroup = [Layer::Memory, Layer::Cpu, Layer::Pids].into_iter().any(|layer| host.has(layer));
    let version = if cgroup_v2 { "v2" } else { "v1" };
    Isolation {
        namespaces: namespaces.into_iter().filter(|(_, has)| *has).map(|(name, _)| name.to_owned()).collect(),
        cgroup: if has_cgroup { Some(version.to_owned()) } else { None },
        landlock_abi: host.landlock_abi,
        seccomp: host.has(Layer::Seccomp),
        missing: host.missing.iter().map(name_of).collect(),
        ..Isolation::default()
    }
}
