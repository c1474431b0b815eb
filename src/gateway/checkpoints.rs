//! Asks for signed checkpoints of the audit log: after the start, from time to time, and at the stop.

use crate::audit::{ChainPosition, Event};
use crate::disk::DiskTask;
use crate::services::Services;
use anyhow::{Context, Result, anyhow};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

/// It is within the time that the supervisor gives a stop beyond its grace period.
const SIGNER_TIMEOUT: Duration = Duration::from_secs(8);
/// A reload that shortens the interval takes effect within this time.
const LONGEST_SLEEP: Duration = Duration::from_secs(5);

pub struct Checkpoints {
    services: Arc<Services>,
    /// The last entry that this gateway had signed. Held while it asks, so that requests arrive in order.
    signed: Mutex<u64>,
}

impl Checkpoints {
    /// Returns after the first checkpoint, so that a daemon that is ready has a public key.
    pub async fn start(services: Arc<Services>) -> Arc<Self> {
        let checkpoints = Arc::new(Self { services, signed: Mutex::new(0) });
        checkpoints.sign().await;
        tokio::spawn(checkpoints.clone().keep_signing());
        checkpoints
    }

    async fn keep_signing(self: Arc<Self>) {
        let mut last = Instant::now();
        loop {
            let interval = self.services.snapshot.get().config.audit.checkpoint_every;
            if last.elapsed() >= interval {
                self.sign().await;
                last = Instant::now();
            }
            sleep(interval.saturating_sub(last.elapsed()).min(LONGEST_SLEEP)).await;
        }
    }

    /// Does nothing if there is no new line. A failure is logged, and stops no job.
    pub async fn sign(&self) {
        let settings = self.services.runner.settings();
        let client = settings.gateway.as_ref().and_then(|own| own.stdio.as_ref());
        // That log and its key would be removed together when the client leaves.
        if client.is_some_and(|client| !client.keeps_files) {
            return;
        }
        let outcome = timeout(SIGNER_TIMEOUT, self.ask_signer()).await.context("the signer did not answer");
        if let Err(error) | Ok(Err(error)) = outcome {
            let cause = format!("{error:#}");
            tracing::warn!("cannot sign a checkpoint of the audit log: {cause}");
            self.services.audit.record(&Event::CheckpointFailed { cause: &cause });
        }
    }

    async fn ask_signer(&self) -> Result<()> {
        let mut signed = self.signed.lock().await;
        let audit = self.services.audit.clone();
        if audit.last_seq() == *signed {
            return Ok(());
        }
        // A power cut must not take away a line that has been signed.
        let ChainPosition { seq, hash } = tokio::task::spawn_blocking(move || audit.sync()).await??;
        let task = DiskTask::SignCheckpoint { seq, hash };
        self.services.runner.work_on_disk(&task).await.map_err(|problem| anyhow!(problem.detail))?;
        *signed = seq;
        Ok(())
    }
}
