//! Divides something scarce between tenants, so that no one of them can hold all of it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A semaphore with a lower limit for each tenant. Its owner decides what a unit stands for.
pub struct Shares {
    each_tenant: usize,
    all: Arc<Semaphore>,
    tenants: Mutex<HashMap<String, Arc<Semaphore>>>,
}

/// One tenant's access to a [`Shares`].
#[derive(Clone)]
pub struct Share {
    own: Arc<Semaphore>,
    all: Arc<Semaphore>,
}

/// Gives its units back when it is dropped.
pub struct Permit {
    _own: OwnedSemaphorePermit,
    _all: OwnedSemaphorePermit,
}

impl Shares {
    pub fn new(each_tenant: usize, all_tenants: usize) -> Self {
        Self { each_tenant, all: Arc::new(Semaphore::new(all_tenants)), tenants: Mutex::default() }
    }

    pub fn of(&self, tenant: &str) -> Share {
        let mut tenants = self.tenants.lock().expect("no holder panics");
        let new_share = || Arc::new(Semaphore::new(self.each_tenant));
        let own = tenants.entry(tenant.to_owned()).or_insert_with(new_share);
        Share { own: own.clone(), all: self.all.clone() }
    }
}

impl Share {
    /// Waits until `units` are free. They must not be more than one tenant's limit.
    ///
    /// Tenants are served in turn: each waits in its own line first, so however much it has asked for, no
    /// more than its limit stands ahead of another tenant in the common line.
    pub async fn acquire(&self, units: u32) -> Permit {
        let own = self.own.clone().acquire_many_owned(units).await.expect("it is never closed");
        let all = self.all.clone().acquire_many_owned(units).await.expect("it is never closed");
        Permit { _own: own, _all: all }
    }

    /// `None` unless `units` are free now.
    pub fn try_acquire(&self, units: u32) -> Option<Permit> {
        let own = self.own.clone().try_acquire_many_owned(units).ok()?;
        let all = self.all.clone().try_acquire_many_owned(units).ok()?;
        Some(Permit { _own: own, _all: all })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;

    #[test]
    fn one_tenant_cannot_take_everything_and_a_refusal_takes_nothing() {
        let shares = Shares::new(2, 3);
        let held = shares.of("a").try_acquire(2);
        assert!(held.is_some() && shares.of("a").try_acquire(1).is_none());
        assert!(shares.of("b").try_acquire(2).is_none() && shares.of("b").try_acquire(1).is_some());
        drop(held);
        assert!(shares.of("b").try_acquire(2).is_some());
    }

    #[test]
    fn a_newcomer_goes_before_another_tenants_backlog() {
        let shares = Shares::new(1, 1);
        let (busy, quiet) = (shares.of("busy"), shares.of("quiet"));
        let held = busy.try_acquire(1);
        let (mut backlog, mut newcomer) = (Box::pin(busy.acquire(1)), Box::pin(quiet.acquire(1)));
        assert!(backlog.as_mut().now_or_never().is_none() && newcomer.as_mut().now_or_never().is_none());
        drop(held);
        assert!(backlog.as_mut().now_or_never().is_none());
        assert!(newcomer.now_or_never().is_some());
    }
}
