//! Watches for another package set being put in force, and asks the supervisor for a reload when one is.

use crate::runner::Runner;
use crate::settings::{PackageWatch, Settings};
use nix::errno::Errno;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use wire::Fd;

const INTERVAL: Duration = Duration::from_secs(1);

/// All that the gateway can see of the link to the current set.
#[derive(PartialEq)]
enum Sighting {
    /// What the link holds, if it exists.
    Target(Option<PathBuf>),
    /// Only root may look into the folder. Its time of last change still shows that something happened there.
    Closed {
        changed: (i64, i64),
    },
    FolderRemoved,
}

/// Runs for as long as the gateway does. The loader checks for itself, so a needless request does no harm.
pub async fn watch(runner: Arc<Runner>) {
    let mut last: Option<(u64, Sighting)> = None;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let settings = runner.settings();
        let Settings { gateway: Some(own), package_folder: Some(folder), generation, .. } = &*settings else {
            continue;
        };
        let expected = match last.take() {
            Some((seen_in, sighting)) if seen_in == *generation => sighting,
            _ => Sighting::Target(own.packages.target.clone()),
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
        target => Sighting::Target(target.ok().map(PathBuf::from)),
    }
}
