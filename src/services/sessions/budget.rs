//! The memory and the cells that this daemon's sessions may hold, and each tenant's share of them.
//!
//! A session is charged for what it really holds. While it runs code it is charged for all that it may grow to,
//! and its cgroup is limited to that, so the sum of the charges is a true bound.

use crate::job::{Code, MIB, Problem};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::sync::Notify;

/// A run is refused unless its session could grow by this much, or to its own limit.
const ROOM_TO_GROW: u64 = 256 * MIB;
/// The same, where a tenant's whole share is small.
const LEAST_ROOM_TO_GROW: u64 = 16 * MIB;
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// What all sessions together may have. It follows the configuration, so each call is given it anew.
#[derive(Clone, Copy)]
pub struct Capacity {
    pub bytes: u64,
    pub cells: u64,
    /// Whether there is more than one tenant.
    pub shared: bool,
}

impl Capacity {
    /// The most that a tenant may have of `total`: three quarters of what the others leave, so that some always
    /// stays free for a newcomer.
    fn share(&self, total: u64, others: u64) -> u64 {
        let left = total.saturating_sub(others);
        if self.shared { left - left / 4 } else { left }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Charge {
    cells: u64,
    held: u64,
    /// What runs under way may add to `held`.
    reserved: u64,
}

impl Charge {
    fn plus(self, other: Self) -> Self {
        Self {
            cells: self.cells + other.cells,
            held: self.held + other.held,
            reserved: self.reserved + other.reserved,
        }
    }

    fn minus(self, other: Self) -> Self {
        Self {
            cells: self.cells - other.cells,
            held: self.held - other.held,
            reserved: self.reserved - other.reserved,
        }
    }
}

#[derive(Default)]
struct Ledger {
    all: Charge,
    tenants: HashMap<String, Charge>,
}

/// How large one session may be, in bytes.
struct Room {
    /// Its tenant's whole share.
    share: u64,
    /// Once the runs under way have ended, if they do not grow.
    later: u64,
    now: u64,
}

impl Ledger {
    fn of(&self, tenant: &str) -> Charge {
        self.tenants.get(tenant).copied().unwrap_or_default()
    }

    fn replace(&mut self, tenant: &str, old: Charge, new: Charge) {
        self.all = self.all.minus(old).plus(new);
        let own = self.of(tenant).minus(old).plus(new);
        if own == Charge::default() {
            self.tenants.remove(tenant);
        } else {
            self.tenants.insert(tenant.to_owned(), own);
        }
    }

    fn room(&self, capacity: Capacity, tenant: &str, session: Charge) -> Room {
        let siblings = self.of(tenant).minus(session);
        let others = self.all.minus(self.of(tenant));
        let share = capacity.share(capacity.bytes, others.held);
        let share_now = capacity.share(capacity.bytes, others.held + others.reserved);
        Room {
            share,
            later: share.saturating_sub(siblings.held),
            now: share_now.saturating_sub(siblings.held + siblings.reserved),
        }
    }
}

#[derive(Default)]
pub struct Budget {
    ledger: Mutex<Ledger>,
    changed: Notify,
}

impl Budget {
    pub fn held_bytes(&self) -> u64 {
        self.ledger().all.held
    }

    /// An account that has no charge yet.
    pub fn account(self: &Arc<Self>, tenant: &str) -> Account {
        Account { budget: self.clone(), tenant: tenant.to_owned(), charge: Mutex::default() }
    }

    /// Charges the tenant for one more cell.
    pub fn take_cell(self: &Arc<Self>, capacity: Capacity, tenant: &str) -> Result<Account, Problem> {
        let mut ledger = self.ledger();
        let own = ledger.of(tenant).cells;
        if own >= capacity.share(capacity.cells, ledger.all.cells - own) {
            let detail = format!(
                "this daemon has cells for {} sessions, and this tenant's {own} are its share; delete one, or \
                 use another node",
                capacity.cells
            );
            return Err(Problem::new(Code::QuotaExceeded, detail).retry_after(RETRY_AFTER));
        }
        let charge = Charge { cells: 1, ..Charge::default() };
        ledger.replace(tenant, Charge::default(), charge);
        Ok(Account { budget: self.clone(), tenant: tenant.to_owned(), charge: Mutex::new(charge) })
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().expect("no holder panics")
    }
}

/// Some of one session's charges, which are lifted when this is dropped.
pub struct Account {
    budget: Arc<Budget>,
    tenant: String,
    /// Whoever locks the ledger too does that first.
    charge: Mutex<Charge>,
}

impl Account {
    pub fn held_bytes(&self) -> u64 {
        self.charge().held
    }

    /// Lets the session grow to `wanted` bytes, or as near to that as the share allows, until [`Self::settle`].
    /// Gives that size. It waits for runs under way whose reservations are in its way.
    pub async fn reserve(&self, capacity: Capacity, wanted: u64) -> Result<u64, Problem> {
        let size = |room: &Room, held: u64| {
            let growth = (room.share / 2).clamp(LEAST_ROOM_TO_GROW, ROOM_TO_GROW);
            if room.later >= wanted.min(held + growth) { Some(wanted.min(room.later)) } else { None }
        };
        let charge = |size: u64, old: Charge| Charge { reserved: size.saturating_sub(old.held), ..old };
        self.charge_when_it_fits(capacity, size, charge).await
    }

    /// Charges for `bytes` that are about to be put into the session.
    pub async fn grow(&self, capacity: Capacity, bytes: u64) -> Result<(), Problem> {
        let size =
            |room: &Room, held: u64| if room.later >= held + bytes { Some(held + bytes) } else { None };
        self.charge_when_it_fits(capacity, size, |held, old| Charge { held, ..old }).await.map(drop)
    }

    /// Records what the session was measured to hold, and gives back what it had reserved.
    pub fn settle(&self, held: u64) {
        self.settle_within(held, 0);
    }

    /// The same, but it may still grow to `size`, which it has reserved before.
    pub fn settle_within(&self, held: u64, size: u64) {
        self.change(|old| Charge { held, reserved: size.saturating_sub(held), ..old });
    }

    /// `size` says how large the session is to be in the given room, or that it does not fit.
    async fn charge_when_it_fits(
        &self,
        capacity: Capacity,
        size: impl Fn(&Room, u64) -> Option<u64>,
        new_charge: impl Fn(u64, Charge) -> Charge,
    ) -> Result<u64, Problem> {
        loop {
            let changed = self.budget.changed.notified();
            {
                let mut ledger = self.budget.ledger();
                let mut charge = self.charge();
                let room = ledger.room(capacity, &self.tenant, *charge);
                let Some(size) = size(&room, charge.held) else {
                    return Err(out_of_memory(ledger.of(&self.tenant).held, room.share));
                };
                if size <= room.now {
                    let new = new_charge(size, *charge);
                    ledger.replace(&self.tenant, *charge, new);
                    *charge = new;
                    return Ok(size);
                }
            }
            changed.await;
        }
    }

    fn change(&self, new_charge: impl FnOnce(Charge) -> Charge) {
        let mut ledger = self.budget.ledger();
        let mut charge = self.charge();
        let new = new_charge(*charge);
        if new != *charge {
            ledger.replace(&self.tenant, *charge, new);
            *charge = new;
            self.budget.changed.notify_waiters();
        }
    }

    fn charge(&self) -> MutexGuard<'_, Charge> {
        self.charge.lock().expect("no holder panics")
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.change(|_| Charge::default());
    }
}

fn out_of_memory(held: u64, share: u64) -> Problem {
    let detail = format!(
        "this tenant's sessions hold {} MiB, and its share of sessions.memory_mb is {} MiB, which leaves too \
         little for this request; delete a session or its files, or wait for one to expire",
        held.div_ceil(MIB),
        share / MIB
    );
    Problem::new(Code::QuotaExceeded, detail).retry_after(RETRY_AFTER)
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures_util::FutureExt;

    const CAPACITY: Capacity = Capacity { bytes: 1024 * MIB, cells: 8, shared: true };

    fn holding(budget: &Arc<Budget>, tenant: &str, mb: u64) -> Account {
        let account = budget.take_cell(CAPACITY, tenant).unwrap();
        account.settle(mb * MIB);
        account
    }

    /// `None` if it has to wait.
    fn reserve_mb(account: &Account, mb: u64) -> Option<Result<u64, Code>> {
        let reserved = account.reserve(CAPACITY, mb * MIB).now_or_never()?;
        Some(reserved.map(|bytes| bytes / MIB).map_err(|problem| problem.code))
    }

    #[test]
    fn a_tenant_at_its_share_is_refused_and_leaves_room_for_another() {
        let budget = Arc::default();
        let _large = holding(&budget, "a", 700);
        assert_eq!(reserve_mb(&holding(&budget, "a", 10), 256), Some(Err(Code::QuotaExceeded)));
        assert_eq!(reserve_mb(&holding(&budget, "b", 10), 200), Some(Ok(200)));
    }

    #[test]
    fn a_limit_above_the_share_is_lowered_to_it() {
        assert_eq!(reserve_mb(&holding(&Arc::default(), "a", 10), 4096), Some(Ok(768)));
    }

    #[test]
    fn a_run_waits_for_what_another_has_only_reserved() {
        let budget = Arc::default();
        let first = holding(&budget, "a", 10);
        let second = holding(&budget, "a", 10);
        assert_eq!(reserve_mb(&first, 512), Some(Ok(512)));
        assert_eq!(reserve_mb(&second, 512), None);
        first.settle(20 * MIB);
        assert_eq!(reserve_mb(&second, 512), Some(Ok(512)));
    }

    #[test]
    fn cells_are_shared_and_come_back() {
        let budget: Arc<Budget> = Arc::default();
        let open_all = |tenant| std::iter::from_fn(|| budget.take_cell(CAPACITY, tenant).ok()).collect();
        let (a, b): (Vec<_>, Vec<_>) = (open_all("a"), open_all("b"));
        assert_eq!((a.len(), b.len()), (6, 2));
        drop((a, b));
        assert!(budget.ledger().tenants.is_empty());
    }
}
