//! Divides something scarce between tenants, so that no one of them can hold all of it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A semaphore with a lower limit for each tenant. Its owner decides what a unit stands for.
pub struct Shares {
    common: Pool,
    reserve: Option<Pool>,
}

/// One tenant's access to a [`Shares`].
#[derive(Clone)]
pub struct Share {
    common: Limits,
    reserve: Option<Limits>,
}

/// Gives its units back when it is dropped.
pub struct Permit {
    _own: OwnedSemaphorePermit,
    _all: OwnedSemaphorePermit,
}

struct Pool {
    each_tenant: usize,
    all: Arc<Semaphore>,
    tenants: Mutex<HashMap<String, Arc<Semaphore>>>,
}

/// The two limits that one tenant meets in one [`Pool`].
#[derive(Clone)]
struct Limits {
    own: Arc<Semaphore>,
    all: Arc<Semaphore>,
}

impl Shares {
    pub fn new(each_tenant: usize, all_tenants: usize) -> Self {
        Self { common: Pool::new(each_tenant, all_tenants), reserve: None }
    }

    /// Adds units that are used only when the others are taken. With a small `each_tenant`, a newcomer is
    /// still served when a few tenants hold all that they may.
    pub fn with_reserve(self, each_tenant: usize, all_tenants: usize) -> Self {
        Self { reserve: Some(Pool::new(each_tenant, all_tenants)), ..self }
    }

    pub fn of(&self, tenant: &str) -> Share {
        let reserve = self.reserve.as_ref().map(|reserve| reserve.limits_of(tenant));
        Share { common: self.common.limits_of(tenant), reserve }
    }
}

impl Share {
    /// Waits until `units` are free. They must not be more than one tenant's limit, in the reserve either.
    ///
    /// Tenants are served in turn: each waits in its own line first, so however much it has asked for, no
    /// more than its limit stands ahead of another tenant in the common line.
    pub async fn acquire(&self, units: u32) -> Permit {
        let Some(reserve) = &self.reserve else { return self.common.acquire(units).await };
        tokio::select! {
            biased;
            permit = self.common.acquire(units) => permit,
            permit = reserve.acquire(units) => permit,
        }
    }

    /// `None` unless `units` are free now.
    pub fn try_acquire(&self, units: u32) -> Option<Permit> {
        if let Some(permit) = self.common.try_acquire(units) {
            return Some(permit);
        }
        self.reserve.as_ref()?.try_acquire(units)
    }
}

impl Pool {
    fn new(each_tenant: usize, all_tenants: usize) -> Self {
        Self { each_tenant, all: Arc::new(Semaphore::new(all_tenants)), tenants: Mutex::default() }
    }

    fn limits_of(&self, tenant: &str) -> Limits {
        let mut tenants = self.tenants.lock().expect("no holder panics");
        let new_share = || Arc::new(Semaphore::new(self.each_tenant));
        let own = tenants.entry(tenant.to_owned()).or_insert_with(new_share);
        Limits { own: own.clone(), all: self.all.clone() }
    }
}

impl Limits {
    async fn acquire(&self, units: u32) -> Permit {
        let own = self.own.clone().acquire_many_owned(units).await.expect("it is never closed");
        let all = self.all.clone().acquire_many_owned(units).await.expect("it is never closed");
        Permit { _own: own, _all: all }
    }

    fn try_acquire(&self, units: u32) -> Option<Permit> {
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

    #[test]
    fn the_reserve_serves_a_newcomer_when_the_rest_is_taken() {
        let shares = Shares::new(2, 2).with_reserve(1, 2);
        let held: Vec<Permit> = std::iter::from_fn(|| shares.of("busy").try_acquire(1)).collect();
        assert_eq!(held.len(), 3);
        let newcomer = shares.of("quiet").acquire(1).now_or_never();
        assert!(newcomer.is_some() && shares.of("third").try_acquire(1).is_none());
    }
}
