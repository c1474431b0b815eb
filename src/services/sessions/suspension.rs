//! Pauses the sessions of a tenant that has been suspended or removed.

use super::open::OpenSession;
use super::record::{SessionRecord, now_ms};
use super::service::Sessions;
use crate::job::Problem;
use crate::layers::EndedBy;

const SUSPENDED: &str = "The session was paused because its tenant was suspended";
const REMOVED: &str = "The session was paused because its tenant was removed";

impl Sessions {
    /// Has each session's keeper look at its tenant again. Call it after each reload.
    pub fn wake_keepers(&self) {
        for open in self.all().values() {
            open.changed.notify_one();
        }
    }

    /// Pauses the session if its tenant is shut out. A session on disk is held for as long as a suspension lasts,
    /// and then has the whole of its time as a paused session again.
    pub(super) async fn follow_tenant(&self, open: &OpenSession) -> Result<(), Problem> {
        let shut_out_by = self.snapshot.get().shut_out_by(&open.tenant);
        if shut_out_by.is_none() && !open.state().record.is_held {
            return Ok(());
        }
        let mut life = open.life.lock().await;
        if open.is_closed() {
            return Ok(());
        }
        let is_suspended = shut_out_by == Some(EndedBy::Suspension);
        if shut_out_by.is_some() {
            self.pause_for(open, &mut life, if is_suspended { SUSPENDED } else { REMOVED }).await?;
        }
        let record = open.record();
        let is_held = is_suspended && record.disk.is_some();
        if is_held == record.is_held {
            return Ok(());
        }
        let record = SessionRecord { is_held, paused_at: record.paused_at.map(|_| now_ms()), ..record };
        // In memory first, so that a full disk cannot make a held session expire.
        open.state().record = record.clone();
        self.save(open, record).await
    }
}
