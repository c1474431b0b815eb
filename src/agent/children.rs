//! Starts the agent's children, and its threads.

use super::protocol::{Refusal, Reply};
use privileged::sys::for_main_crate::spawn::{ChildSetup, set_up_child};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::process::Command;
use wire::Exit;

/// When the session runs out of memory, the kernel picks any of its other processes before the agent. On the host, it
/// still picks the agent before the daemon.
const AGENT_OOM_SCORE_ADJ: &[u8] = b"100";
const CHILD_OOM_SCORE_ADJ: &[u8] = b"500";

pub struct Children {
    /// The agent's own. No process of the session may open such a file for writing, so a child inherits its value.
    oom_score_adj: File,
}

impl Children {
    pub fn new(oom_score_adj: File) -> Self {
        // If the kernel refuses, the agent is merely as likely to be picked as the others.
        let _ = oom_score_adj.write_at(AGENT_OOM_SCORE_ADJ, 0);
        Self { oom_score_adj }
    }

    /// Gives its pid. The event loop reaps it.
    pub fn spawn(&self, mut command: Command, setup: ChildSetup) -> io::Result<i32> {
        set_up_child(&mut command, setup);
        self.oom_score_adj.write_at(CHILD_OOM_SCORE_ADJ, 0)?;
        let child = command.spawn();
        let _ = self.oom_score_adj.write_at(AGENT_OOM_SCORE_ADJ, 0);
        Ok(child?.id() as i32)
    }
}

/// `status` is from `wait`.
pub fn exit_of(status: i32) -> Exit {
    if libc::WIFEXITED(status) {
        Exit::Code(libc::WEXITSTATUS(status))
    } else {
        Exit::Signal(libc::WTERMSIG(status))
    }
}

/// Starts slow work beside the event loop. Its thread counts as one of the session's processes.
pub fn in_thread<T: Send + 'static>(
    work: impl FnOnce() -> Reply<T> + Send + 'static,
) -> Reply<impl Future<Output = Reply<T>>> {
    let (sender, result) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().spawn(move || _ = sender.send(work()))?;
    Ok(async { result.await.unwrap_or_else(|_| Err(Refusal::new(libc::EIO, "the work ended early"))) })
}
