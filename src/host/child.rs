//! Short-lived children, for work that would change the caller's own namespaces.

use anyhow::{Context, Result, anyhow};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use privileged::sys::process::Fork;
use serde::{Serialize, de::DeserializeOwned};
use std::os::fd::{AsFd, AsRawFd};
use wire::channel::Channel;
use wire::shortened;

/// Runs `work` in a child, and gives what it returns.
pub fn in_child<T: Serialize + DeserializeOwned>(fork: Fork, work: impl FnOnce() -> Result<T>) -> Result<T> {
    in_child_then(fork, work, |_| Ok(()))
}

/// As [`in_child`], and runs `afterwards` once `work` is done, while the child still exists.
pub fn in_child_then<T: Serialize + DeserializeOwned>(
    mut fork: Fork,
    work: impl FnOnce() -> Result<T>,
    afterwards: impl FnOnce(Pid) -> Result<()>,
) -> Result<T> {
    let (ours, theirs) = Channel::pair()?;
    fork.keep.push(theirs.as_fd().as_raw_fd());
    let child = move || {
        let outcome = work().map_err(|error| shortened(&format!("{error:#}")));
        if theirs.send(&outcome).is_ok() {
            // This returns when the parent closes its end.
            let _ = theirs.receive::<()>();
        }
        0
    };
    let pid = fork.run(child).context("cannot fork")?;
    let outcome = match ours.receive::<Result<T, String>>() {
        Ok(Ok(value)) => afterwards(pid).map(|()| value),
        Ok(Err(error)) => Err(anyhow!(error)),
        Err(error) => Err(error).context("a helper process died"),
    };
    drop(ours);
    waitpid(pid, None)?;
    outcome
}
