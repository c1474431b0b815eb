//! Changes to the store of environments. Each takes effect with one rename, and commands take turns.

use super::daemon;
use crate::cli::locked_folder::{FolderLock, replace_link};
use crate::cli::mounted::mounted_names;
use crate::config::Config;
use crate::environment::{Build, MOST_BUILDS, Manifest, Store};
use crate::job::random_hex;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const BUILD_PREFIX: &str = "env-";
/// Holds what is being built or deleted. Whatever a command finds there, a crash has left.
const UNFINISHED: &str = "unfinished";
const MOST_NAMES: usize = MOST_BUILDS / 2;
/// For the cells and templates that a reload has ended to let go of their mounts.
const UNMOUNT_WAIT: Duration = Duration::from_secs(3);

pub struct LockedStore {
    store: Store,
    state_dir: PathBuf,
    lock: FolderLock,
}

/// It is deleted unless it is committed.
pub struct PendingBuild {
    pub build: Build,
}

impl Drop for PendingBuild {
    fn drop(&mut self) {
        // If this fails, the next command tries again.
        let _ = fs::remove_dir_all(&self.build.folder);
    }
}

impl LockedStore {
    pub fn open(config: &Config) -> Result<Self> {
        let packages_dir = config.packages_dir()?;
        let folder = Store::new(&packages_dir).folder().to_owned();
        let lock = FolderLock::take(&folder, || eprintln!("Waiting for another `cordon env`"))?;
        let store = Store::new(&packages_dir.canonicalize()?);
        fs::create_dir_all(store.names_folder())?;
        fs::create_dir_all(store.builds_folder())?;
        let this = Self { store, state_dir: config.server.state_dir()?, lock };
        this.clear_unfinished()?;
        Ok(this)
    }

    pub fn begin(&self, name: &str) -> Result<PendingBuild> {
        let names = self.store.names()?;
        ensure!(
            names.len() < MOST_NAMES || names.contains_key(name),
            "there are {MOST_NAMES} environments, which is the most; remove one"
        );
        ensure!(
            self.store.builds()?.len() < MOST_BUILDS,
            "with the replaced ones that sessions keep, there are {MOST_BUILDS} environments, which is the most; delete \
             those sessions, and run `cordon env prune`"
        );
        let folder = self.unfinished().join(format!("{BUILD_PREFIX}{}", random_hex(8)));
        fs::create_dir_all(&folder)?;
        Ok(PendingBuild { build: Build { folder } })
    }

    pub fn commit(&self, pending: PendingBuild, manifest: &Manifest) -> Result<()> {
        pending.build.write_manifest(manifest)?;
        self.lock.sync()?;
        let id = pending.build.id();
        fs::rename(&pending.build.folder, self.store.builds_folder().join(&id))?;
        self.replace_link(&self.store.names_folder().join(&manifest.name), &Path::new("../builds").join(id))?;
        self.prune()
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.store.named(name)?;
        fs::remove_file(self.store.names_folder().join(name.to_ascii_lowercase()))?;
        self.prune()
    }

    /// Has a running daemon load the names as they are, and then deletes each build that has neither a name nor a user.
    pub fn prune(&self) -> Result<()> {
        let (asked, revision) = (wire::now(), PathBuf::from(random_hex(8)));
        self.replace_link(&self.store.revision_link(), &revision)?;
        let in_use = daemon::builds_in_use(&self.state_dir, &revision, asked)
            .context("the change is stored, but the running daemon has not taken it")?;
        let named: Vec<_> = self.store.names()?.values().map(Build::id).collect();
        let deadline = Instant::now() + UNMOUNT_WAIT;
        for build in self.store.builds()?.into_iter().filter(|build| !named.contains(&build.id())) {
            if in_use.contains(&build.id()) || stays_mounted(&build, deadline) {
                let name = build.manifest().map_or(build.id(), |manifest| manifest.name);
                eprintln!(
                    "Jobs or sessions use an earlier {name}; once they have ended, `cordon env prune` deletes it"
                );
            } else {
                fs::create_dir_all(self.unfinished())?;
                fs::rename(&build.folder, self.unfinished().join(build.id()))?;
            }
        }
        self.clear_unfinished()
    }

    fn replace_link(&self, link: &Path, target: &Path) -> Result<()> {
        fs::create_dir_all(self.unfinished())?;
        replace_link(link, target, &self.unfinished().join("link"))
    }

    fn unfinished(&self) -> PathBuf {
        self.store.folder().join(UNFINISHED)
    }

    fn clear_unfinished(&self) -> Result<()> {
        let folder = self.unfinished();
        if folder.exists() {
            fs::remove_dir_all(&folder).with_context(|| format!("cannot delete {}", folder.display()))?;
        }
        Ok(())
    }
}

/// `cordon run` and `cordon mcp` report to nobody, so only their mounts tell of them.
fn stays_mounted(build: &Build, deadline: Instant) -> bool {
    while mounted_names(BUILD_PREFIX).contains(&build.id()) {
        if Instant::now() >= deadline {
            return true;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
    false
}
