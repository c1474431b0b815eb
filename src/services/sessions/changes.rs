//! Changing a session's settings, and deleting it.

use super::address;
use super::open::OpenSession;
use super::request::{SessionChange, check_idle, check_labels};
use super::service::{CATEGORY, Sessions};
use crate::init::FileOperation;
use crate::job::Problem;
use crate::layers::Caller;
use std::sync::Arc;

impl Sessions {
    /// It does not resume a paused session.
    pub async fn change(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        change: SessionChange,
    ) -> Result<(), Problem> {
        self.admitter.admit(caller, CATEGORY).await?;
        let (sessions, caller, open) = (self.clone(), caller.clone(), open.clone());
        self.to_the_end(async move {
            let _in_use = open.begin_use(false);
            let _life = open.life.lock().await;
            if open.closing.is_cancelled() {
                return Err(sessions.closed(&open));
            }
            let mut record = open.record();
            if let Some(idle_ms) = change.idle_ms {
                record.idle_ms = check_idle(idle_ms, &caller.config.sessions)?;
            }
            if let Some(labels) = change.labels {
                record.labels = check_labels(labels)?;
            }
            record.on_idle = change.on_idle.unwrap_or(record.on_idle);
            record.on_deadline = change.on_deadline.or(record.on_deadline);
            if let Some(lifetime_ms) = change.lifetime_ms {
                record.set_lifetime(lifetime_ms, &caller.config.sessions)?;
            }
            if let Some(keep_paused_ms) = change.keep_paused_ms {
                record.set_keep_paused(keep_paused_ms, &caller.config.sessions)?;
            }
            let mut proxy = None;
            if let Some(network) = change.network {
                record.network = network.allow.unwrap_or_default();
                sessions.runner.check(&mut record.job())?;
                proxy = Some(sessions.proxy_for(&caller, &record.job())?);
            }
            sessions.save(&open, record).await?;
            if let Some(proxy) = proxy {
                sessions.record_usage(&open, 0.0, &[], &open.proxy.replace(proxy));
            }
            sessions.record_step_from(&caller.origin, &open, "changed");
            Ok(())
        })
        .await
    }

    /// Ends whatever it runs, and removes its files. `step` is for the audit log.
    pub async fn close(self: &Arc<Self>, open: &Arc<OpenSession>, step: &'static str) -> Result<(), Problem> {
        let (sessions, open) = (self.clone(), open.clone());
        self.to_the_end(async move {
            let mut life = open.life.lock().await;
            if sessions.is_left_for_next_daemon(&open) {
                return Err(sessions.closed(&open));
            } else if open.closing.is_cancelled() {
                return Ok(());
            }
            if open.is_on_disk() {
                sessions.records.mark_unfinished(&open.id).await?;
            }
            let cell = open.cell();
            if let Some(cell) = &cell {
                cell.tell(&FileOperation::SkipLastSave);
                cell.stop();
            }
            open.closing.cancel();
            sessions.record_step(&open, step);
            address::forget(&sessions.node, &open);
            if cell.is_some() {
                sessions.bury_cell(&open, &mut life, None).await;
            }
            life.snapshot = None;
            open.memory.keep_only_files(0);
            if life.disk_claim.is_some() {
                sessions.remove_disk(&open.id).await;
            }
            life.disk_claim = None;
            life.disk_time = None;
            // Only now, since a tool's handle would lead to the same id, and so to the same disk.
            sessions.all().remove(&open.id);
            if let Some(reservation) = life.reservation.take() {
                reservation.settle(Vec::new()).await;
            }
            Ok(())
        })
        .await
    }
}
