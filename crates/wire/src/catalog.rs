//! The operator's files, compiled into all that the supervisor needs: filters, path lists and argument lists.
//!
//! The loader makes it. A client of the supervisor can only name what is in it. It holds no secret.

use crate::limits::CellLimits;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// Each cell mounts its own, all on one size-limited file system. `/tmp` is last because that file system is
/// first mounted there.
pub const SCRATCH_FOLDERS: [(&str, u32); 4] =
    [(crate::WORK_FOLDER, 0o755), ("/home/job", 0o700), ("/dev/shm", 0o1777), ("/tmp", 0o1777)];
/// The variable that tells a template which modules to import, between spaces.
const PRELOAD_VARIABLE: &str = "CORDON_PRELOAD";
/// The kernel's limit, `BPF_MAXINSNS`.
const MAX_INSTRUCTIONS: usize = 4096;

#[derive(Serialize, Deserialize)]
pub struct Catalog {
    /// By the policy's name.
    pub policies: BTreeMap<String, Confinement>,
    /// For each cell's PID 1.
    pub init: Confinement,
    /// The host's root folder has an empty name, and an environment's has the id of its build.
    pub roots: BTreeMap<String, Root>,
    pub ceilings: CellLimits,
    /// Waiting for a core does not count towards a timeout, until the job has taken this many timeouts in all.
    pub timeout_stretch: u32,
}

/// What goes with one image, which is the mount namespace that holds a read-only root folder for cells.
#[derive(Default, Serialize, Deserialize)]
pub struct Root {
    /// What `$runtime` stands for in a policy.
    pub runtime_paths: Vec<PathBuf>,
    /// What each cell puts on top of its scratch folders, which hide a part of the image.
    pub over_scratch: Vec<RootEntry>,
    /// The image's top-level entries, for a cell whose policy makes its root folder writable.
    pub top_level: Vec<RootEntry>,
    /// cordon's own entries, for a cell whose root folder is an overlay of an OCI image.
    pub over_overlay: Vec<RootEntry>,
    /// The mounts that give a cell's user another name and home folder: each a path in the cell, and where it goes.
    pub user_binds: Vec<(String, String)>,
    /// By the runtime's name, for those that can start before their job.
    pub warm_commands: BTreeMap<String, WarmCommand>,
}

/// A policy, ready to enforce.
#[derive(Clone, Serialize, Deserialize)]
pub struct Confinement {
    pub sha256: String,
    /// Seccomp BPF. Each number's native bytes are one `struct sock_filter`.
    pub filter: Vec<u64>,
    /// For Landlock.
    pub paths: Vec<PathRule>,
    /// The access to [`Root::runtime_paths`], and what is added to it where they are in an overlay.
    pub runtime_access: Vec<PathAccess>,
    pub overlay_access: Vec<PathAccess>,
    pub refusals: RefusalRules,
    pub has_writable_root: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PathRule {
    pub path: PathBuf,
    pub access: PathAccess,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum PathAccess {
    List,
    Read,
    Write,
    Execute,
    /// Connect to the Unix sockets beneath it.
    Connect,
    /// Create the character device 0:0, with which an overlay marks a removed file. No other can be created in a cell.
    MakeWhiteout,
}

/// How the supervisor answers the system calls that the filter reports to it. Any other gets `ENOSYS`, as it
/// would on an older kernel, so that libraries fall back.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RefusalRules {
    /// The numbers of the calls that fail with `EPERM`.
    pub refuse: BTreeSet<u32>,
    /// And of those that end the job.
    pub kill: BTreeSet<u32>,
    /// The policy never allows `execve`, so the launcher's own must be let through.
    pub forbids_execve: bool,
    /// The same for `openat`, with which a template's fork opens the job's code.
    pub forbids_openat: bool,
    /// The client gets the seccomp listener, and answers for itself. Only `cordon policy learn` sets this.
    pub client_answers: bool,
}

/// One thing in a cell's root folder.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum RootEntry {
    Folder(PathBuf),
    File {
        path: PathBuf,
        content: Vec<u8>,
    },
    Link {
        path: PathBuf,
        target: PathBuf,
    },
    /// Read-only, with all that is mounted beneath it.
    Bind {
        source: PathBuf,
        path: PathBuf,
        device: bool,
    },
}

impl RootEntry {
    pub fn path(&self) -> &Path {
        let (Self::Folder(path)
        | Self::File { path, .. }
        | Self::Link { path, .. }
        | Self::Bind { path, .. }) = self;
        path
    }
}

/// How a runtime starts before its job arrives.
#[derive(Serialize, Deserialize)]
pub struct WarmCommand {
    pub argv: Vec<String>,
    pub env: BTreeMap<String, String>,
    /// The modules of each preload group, if the runtime is a template. Otherwise it starts in each cell.
    pub preload_groups: Option<Vec<Vec<String>>>,
}

/// Some of a runtime's first 32 preload groups, a bit for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Preloads(pub u32);

impl Preloads {
    pub fn pick<T>(self, groups: &[T]) -> impl Iterator<Item = &T> {
        groups.iter().zip(0..u32::BITS).filter(move |(_, bit)| self.0 >> bit & 1 == 1).map(|(group, _)| group)
    }
}

impl WarmCommand {
    /// As [`crate::command::encode`] writes it. `memory_mb` is the cell's limit, for a runtime that starts in one.
    pub fn encode(&self, preloads: Preloads, memory_mb: Option<u64>) -> Vec<u8> {
        let (mut argv, mut env) = (self.argv.clone(), self.env.clone());
        for (placeholder, option) in memory_mb.into_iter().flat_map(node_heap_options) {
            for text in argv.iter_mut().chain(env.values_mut()) {
                *text = text.replace(placeholder, &option);
            }
        }
        if let Some(groups) = &self.preload_groups {
            let modules: Vec<&str> = preloads.pick(groups).flatten().map(String::as_str).collect();
            env.insert(PRELOAD_VARIABLE.to_owned(), modules.join(" "));
        }
        crate::command::encode(&argv, &env)
    }
}

/// Each with its placeholder. V8 collects ever more often as its heap nears the maximum, and with a lower one it
/// would abort programs that fit.
pub fn node_heap_options(memory_mb: u64) -> [(&'static str, String); 2] {
    let semi_space_mb = (memory_mb / 32).clamp(1, 16);
    [
        ("{node_old_space}", format!("--max-old-space-size={memory_mb}")),
        ("{node_semi_space}", format!("--max-semi-space-size={semi_space_mb}")),
    ]
}

impl Catalog {
    pub fn warm_command(&self, root: &str, runtime: &str) -> Option<&WarmCommand> {
        self.roots.get(root)?.warm_commands.get(runtime)
    }

    /// Checks what the supervisor relies on, whatever the loader did.
    pub fn check(&self) -> Result<(), &'static str> {
        let mut filters = self.policies.values().chain([&self.init]).map(|confinement| &confinement.filter);
        if !filters.all(|filter| (1..=MAX_INSTRUCTIONS).contains(&filter.len())) {
            Err("a seccomp filter is empty or too long")
        } else if !self.ceilings.is_within(&CellLimits::GREATEST)
            || !(1..=1000).contains(&self.timeout_stretch)
        {
            Err("a ceiling is out of range")
        } else {
            Ok(())
        }
    }
}
