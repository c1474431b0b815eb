//! `cordon reload`: sends the supervisor SIGHUP, and waits for the gateway's report of the outcome.

use crate::config::Config;
use crate::reload_report::ReloadReport;
use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A reload may have to wait for another, and each may take a minute to load and more to try its languages.
pub const LONGEST_WAIT: Duration = Duration::from_secs(300);
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
pub struct Args {
    /// The daemon's configuration file, for the state folder that it names
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The daemon's state folder [default: /var/lib/cordon for root, else ~/.local/state/cordon]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

pub fn main(args: Args) -> Result<u8> {
    if let Some(state_dir) = &args.state_dir {
        reload(state_dir)?;
    } else {
        match Config::load(args.config.as_deref()) {
            Ok(config) => reload(&config.server.state_dir()?)?,
            Err(error) => {
                // Ask the daemon all the same, so that its status, metrics and audit log show the refusal.
                if let Some(state_dir) = args.config.as_deref().and_then(Config::state_dir_despite_errors) {
                    let _ = reload(&state_dir);
                }
                return Err(error.context("configuration not reloaded"));
            }
        }
    }
    super::print("configuration reloaded")?;
    Ok(0)
}

fn reload(state_dir: &Path) -> Result<()> {
    let supervisor = find_supervisor(state_dir).with_context(|| {
        format!("cannot find a daemon on {}; pass its --state-dir, and run as its user", state_dir.display())
    })?;
    let asked = wire::now();
    kill(supervisor, Signal::SIGHUP).context("cannot signal the daemon")?;
    loop {
        std::thread::sleep(POLL_INTERVAL);
        if let Some(outcome) = ReloadReport::read(state_dir)?.last
            && outcome.began >= asked
        {
            if let Some(cause) = outcome.error {
                bail!("configuration not reloaded: {}", wire::shortened(&cause));
            }
            return Ok(());
        }
        ensure!(holds_lock(supervisor, state_dir)?, "the daemon stopped before it had reloaded");
        ensure!(
            wire::now() < asked + LONGEST_WAIT,
            "the daemon has not answered in {LONGEST_WAIT:?}; see its log"
        );
    }
}

/// The gateway wrote the pid, so it is believed only if that process holds the state folder's lock.
fn find_supervisor(state_dir: &Path) -> Result<Pid> {
    let pid = Pid::from_raw(ReloadReport::read(state_dir)?.supervisor_pid);
    ensure!(holds_lock(pid, state_dir)?, "none is running");
    Ok(pid)
}

fn holds_lock(pid: Pid, folder: &Path) -> io::Result<bool> {
    let wanted = folder.metadata()?;
    let descriptors = match fs::read_dir(format!("/proc/{pid}/fd")) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
        other => other?,
    };
    for descriptor in descriptors.flatten() {
        let is_folder = |found: fs::Metadata| (found.dev(), found.ino()) == (wanted.dev(), wanted.ino());
        if fs::metadata(descriptor.path()).is_ok_and(is_folder) {
            let info =
                fs::read_to_string(Path::new(&format!("/proc/{pid}/fdinfo")).join(descriptor.file_name()));
            if info.is_ok_and(|info| info.contains("FLOCK")) {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
