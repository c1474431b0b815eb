//! Watches for another package set or a change of environments, and then asks the supervisor for a reload.

use super::environment_report::EnvironmentReporter;
use crate::environment::REVISION_LINK;
use crate::runner::Runner;
use crate::settings::{PackageWatch, Settings};
use nix::errno::Errno;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use wire::Fd;

const INTERVAL: Duration = Duration::from_secs(1);

/// All that the gateway can see of the link to the current set, and of the environments' revision link.
#[derive(PartialEq)]
enum Sighting {
    /// What the links hold, if they exist.
    Targets {
        set: Option<PathBuf>,
        revision: Option<PathBuf>,
    },
    /// Only root may look into the folder. Its time of last change still shows that something happened there.
    Closed {
        changed: (i64, i64),
    },
    FolderRemoved,
}

/// Runs for as long as the gateway does. The loader checks for itself, so a needless request does no harm.
pub async fn watch(runner: Arc<Runner>, reporter: Arc<EnvironmentReporter>) {
    let mut last: Option<(u64, Sighting)> = None;
    loop {
        reporter.update(&runner);
        tokio::time::sleep(INTERVAL).await;
        let settings = runner.settings();
        let Settings { gateway: Some(own), package_folder: Some(folder), generation, .. } = &*settings else {
            continue;
        };
        let expected = match last.take() {
            Some((seen_in, sighting)) if seen_in == *generation => sighting,
            _ => Sighting::Targets {
                set: own.packages.target.clone(),
                revision: own.packages.revision.clone(),
            },
        };
        let sighting = look(folder, &own.packages);
        if sighting != expected {
            // This fails only if the supervisor is gone, and the gateway with it.
            let _ = runner.reload_packages();
        }
        last = Some((*generation, sighting));
    }
}

fn look(folder: &Fd, watch: &PackageWatch) -> Sighting {
    let stat = match nix::sys::stat::fstat(folder) {
        Ok(stat) if stat.st_nlink > 0 => stat,
        _ => return Sighting::FolderRemoved,
    };
    match nix::fcntl::readlinkat(folder, &watch.link) {
        Err(Errno::EACCES) => Sighting::Closed { changed: (stat.st_mtime, stat.st_mtime_nsec) },
        set => {
            let revision = nix::fcntl::readlinkat(folder, &watch.link.with_file_name(REVISION_LINK));
            Sighting::Targets { set: set.ok().map(PathBuf::from), revision: revision.ok().map(PathBuf::from) }
        }
    }
}
