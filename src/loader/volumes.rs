//! Resolves volumes' paths, and refuses one through which a job could reach what it must not.

use super::root::RootPlan;
use crate::config::{Config, PROJECT_VOLUME};
use crate::disk::VolumeSource;
use anyhow::{Result, anyhow, bail, ensure};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

const KERNEL_FOLDERS: [&str; 3] = ["/proc", "/sys", "/dev"];
/// It stays usable, as the place for a volume in memory.
const SHARED_MEMORY: &str = "/dev/shm";
const SHARED_FOLDERS: [&str; 4] = ["/tmp", "/var/tmp", SHARED_MEMORY, "/run/lock"];

/// `roots` are those that show folders of the host's.
pub fn resolve(config: &Config, roots: &[&RootPlan]) -> Result<BTreeMap<String, VolumeSource>> {
    let mut sources = BTreeMap::new();
    for volume in &config.volumes {
        let is_project = config.has_project() && volume.name() == PROJECT_VOLUME;
        let resolve = || {
            let path =
                volume.path.canonicalize().map_err(|error| anyhow!("{}: {error}", volume.path.display()))?;
            ensure!(path.is_dir(), "{} is no folder", path.display());
            check_readable(config, &path)?;
            if volume.writable {
                check_writable(config, volume.name(), &path, roots)?;
            }
            if is_project {
                check_keeps_its_owner(&path)?;
            }
            Ok(VolumeSource { path, is_writable: volume.writable })
        };
        let source = match resolve() {
            Ok(source) => source,
            Err(why) if is_project => bail!("--project: this folder cannot be used: {why}"),
            Err(why) => {
                return Err(config.at(&volume.name, format!("this volume cannot be used: {why}")).into());
            }
        };
        sources.insert(volume.name().to_owned(), source);
    }
    Ok(sources)
}

/// Mounting a writable folder of root's gives it to `nobody`, which must not happen to a project unasked.
fn check_keeps_its_owner(path: &Path) -> Result<()> {
    let folder = path.metadata()?;
    ensure!(
        crate::host::gateway_id().is_none() || (folder.uid() != 0 && folder.gid() != 0),
        "{} belongs to root or to root's group, and code in the sandbox never writes as root; give it to an \
         ordinary user with `chown -R USER:GROUP`",
        path.display()
    );
    Ok(())
}

/// A job reads a volume as its owner, so no mode hides a secret in it.
fn check_readable(config: &Config, path: &Path) -> Result<()> {
    let is_kernels = KERNEL_FOLDERS.iter().any(|folder| overlap(path, Path::new(folder)));
    ensure!(!is_kernels || path.starts_with(SHARED_MEMORY), "it would show the host's /proc, /sys or /dev");
    if let Some(secret) = config.secret_paths().iter().find(|secret| overlap(path, &real(secret))) {
        bail!("jobs could read the secrets in {}; choose a folder apart from that", secret.display());
    }
    let redis_socket =
        config.store.redis_url().and_then(|url| url.split_once("unix://")?.1.split('?').next());
    let packages = config.packages_dir().ok();
    let own = [redis_socket.map(Path::new), config.server.socket.as_deref(), packages.as_deref()];
    if let Some(own) = own.into_iter().flatten().find(|own| real(own).starts_with(path)) {
        bail!("jobs could reach {}, which is cordon's own; choose a folder apart from that", own.display());
    }
    Ok(())
}

fn check_writable(config: &Config, name: &str, path: &Path, roots: &[&RootPlan]) -> Result<()> {
    ensure!(
        SHARED_FOLDERS.iter().all(|shared| real(Path::new(shared)) != path),
        "jobs would own a folder that the whole host uses; make one in it"
    );
    let own = [config.packages_dir().ok(), std::env::current_exe().ok()];
    let shown = roots.iter().flat_map(|root| &root.runtime_paths).map(PathBuf::as_path);
    for trusted in config.trusted_paths().chain(own.iter().flatten().map(PathBuf::as_path)).chain(shown) {
        ensure!(
            !overlap(path, &real(trusted)) && !passes_through(trusted, path),
            "jobs could change {}, which cordon trusts; choose a folder apart from that",
            trusted.display()
        );
    }
    for other in config.volumes.iter().filter(|other| other.name() != name) {
        ensure!(
            !passes_through(&other.path, path),
            "jobs could replace the folder of the volume {:?}, which lies in it; keep the two apart",
            other.name()
        );
    }
    Ok(())
}

fn overlap(one: &Path, other: &Path) -> bool {
    one.starts_with(other) || other.starts_with(one)
}

/// Whether some name on the way to `path` is looked up in `folder`, or beneath it.
fn passes_through(path: &Path, folder: &Path) -> bool {
    let resolved = real(path);
    path.ancestors().skip(1).chain(resolved.parent()).any(|step| real(step).starts_with(folder))
}

/// Without links, as far as it exists.
fn real(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or(path.to_owned());
    let resolved = path
        .ancestors()
        .find_map(|known| Some(known.canonicalize().ok()?.join(path.strip_prefix(known).ok()?)));
    resolved.unwrap_or(path)
}
