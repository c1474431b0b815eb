//! Admission: whether the daemon takes work now, and whether the caller's rates and quotas allow it.

use super::admission::{Admission, Next};
use super::caller::Caller;
use super::meter::{Bill, CPU};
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

    /// Charges CPU time that has been used already, outside any job. Gives whether the caller's quota is now spent.
    pub async fn charge_cpu(&self, caller: &Caller, cpu_ms: u64) -> Result<bool, Problem> {
        let mut charges = Bill::new(caller, vec![(&CPU, cpu_ms)], self.node.store.now()).charges;
        let limits: Vec<_> = charges.iter_mut().map(|charge| charge.limit.take()).collect();
        if cpu_ms > 0
            && let Ok(reservation) = self.node.reserve(&charges).await?
        {
            reservation.settle(vec![cpu_ms; charges.len()]).await;
        }
        if limits.iter().all(Option::is_none) {
            return Ok(false);
        }
        let keys: Vec<_> = charges.into_iter().map(|charge| charge.key).collect();
        let used = self.node.store.counters(&keys).await?;
        Ok(used.iter().zip(limits).any(|(used, limit)| limit.is_some_and(|limit| *used >= limit)))
    }

    fn check_accepting(&self) -> Result<(), Problem> {
        self.queue.check_open()?;
        self.audit.check()
    }
}
