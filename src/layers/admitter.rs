//! Admission: whether the daemon takes work now, and whether the caller's rates and quotas allow it.

use super::admission::{Admission, Next};
use super::caller::Caller;
use super::queue::Queue;
use super::report::Reportable;
use super::{quota, rate};
use crate::audit::AuditLog;
use crate::job::{Code, Problem};
use crate::store::{Hold, Node};
use std::sync::Arc;

pub struct Admitter {
    pub node: Arc<Node>,
    pub audit: Arc<AuditLog>,
    pub queue: Arc<Queue>,
}

impl Admitter {
    /// Admits a request that uses no quota: only its rates count.
    pub async fn admit(&self, caller: &Caller, category: &str) -> Result<(), Problem> {
        self.check_accepting()?;
        rate::take_for_request(&self.node, caller, category).await
    }

    /// Takes the rates and quotas of a job that will run later, then awaits `store_job`. Whoever runs the job
    /// settles `hold`.
    pub async fn prepay(
        &self,
        admission: &Admission,
        hold: &Hold,
        store_job: Next<'_, ()>,
    ) -> Result<(), Problem> {
        self.check_accepting()?;
        let store = &self.node.store;
        let pay = async {
            let bill = quota::bill(admission, store.now());
            if let Some(index) = store.reserve(hold, &bill.charges).await? {
                return Err(bill.refusal(index));
            }
            let stored = store_job.await;
            // A store that did not answer may have taken the job, whose run will then settle.
            if stored.as_ref().is_err_and(|problem| problem.code != Code::StoreDown) {
                store.settle(hold, &[]).await?;
            }
            stored
        };
        rate::around(&self.node, admission, Box::pin(pay)).await
    }

    /// Takes the rates and quotas of work that runs now, and settles the quotas when it ends.
    pub(super) async fn around<T: Reportable + Send>(
        &self,
        admission: &Admission,
        next: Next<'_, T>,
    ) -> Result<T, Problem> {
        let next = Box::pin(quota::around(&self.node, admission, next));
        rate::around(&self.node, admission, next).await
    }

    fn check_accepting(&self) -> Result<(), Problem> {
        self.queue.check_open()?;
        self.audit.check()
    }
}
