//! Bounds the memory of batches under way, which keep each result until their last item has ended.
//!
//! What an item will print is not known before it runs, and reserving the most that it could would let very
//! few batches run at once. So results are counted as they come:
//!
//! 1. An item needs one of its tenant's *item slots* to start, and keeps it until its result is counted. That
//!    bounds the results that are not counted yet, and the copies of a program that wait in the queue.
//! 2. A result is counted against the tenant's share of the *result memory*.
//! 3. If it does not fit, the batch waits for its tenant's *overflow slot*, which covers the most that one
//!    batch can hold.
//!
//! This cannot deadlock: a batch with an overflow slot needs nothing more from here, not even item slots, so
//! it ends and passes the slot on.

use crate::config::tuning;
use crate::job::{Code, Problem};
use crate::layers::Caller;
use crate::shares::{Permit, Share, Shares};
use std::sync::Mutex;
use std::time::Duration;

/// All tenants together may hold this many times what one may.
const FULL_SHARES: usize = 4;
const RESULT_KIB_EACH_TENANT: usize = 64 * 1024;

pub struct BatchBudget {
    result_kib: Shares,
    overflow_slots: Shares,
    queue_slots: Mutex<Option<QueueSlots>>,
}

/// The limits that follow `[queue]`. They start afresh when a reload changes it.
struct QueueSlots {
    running: u64,
    depth: u64,
    /// Under way or waiting. One with an `Idempotency-Key` outlasts its connection, so nothing else limits them.
    batches: Shares,
    /// A batch of cases keeps its compiled program from its first item to its last.
    programs: Shares,
    items: Shares,
}

/// What one batch holds. Dropping it gives all of that back.
pub struct BatchAccount {
    items: Share,
    result_kib: Share,
    overflow_slots: Share,
    results: Vec<Permit>,
    overflow: Option<Permit>,
    _batch: Permit,
    _program: Option<Permit>,
}

fn shares(each_tenant: usize) -> Shares {
    Shares::new(each_tenant, FULL_SHARES * each_tenant)
}

/// For what a batch holds from start to end, which can be long. A few busy tenants must not shut out the rest.
fn shares_with_reserve(each_tenant: usize) -> Shares {
    shares(each_tenant).with_reserve(1, each_tenant)
}

impl Default for BatchBudget {
    fn default() -> Self {
        Self {
            result_kib: shares(RESULT_KIB_EACH_TENANT),
            overflow_slots: shares(1),
            queue_slots: Mutex::default(),
        }
    }
}

impl QueueSlots {
    fn new(queue: &tuning::Queue) -> Self {
        let running = queue.running;
        let depth = queue.depth;
        Self {
            running,
            depth,
            batches: shares_with_reserve(running.saturating_add(depth).min(u32::MAX.into()) as usize),
            programs: shares_with_reserve(running as usize),
            items: shares(running as usize),
        }
    }
}

impl BatchBudget {
    /// Refuses a batch if its tenant has too many. One that `keeps_program` may first have to wait.
    pub async fn admit(&self, caller: &Caller, keeps_program: bool) -> Result<BatchAccount, Problem> {
        let tenant = caller.tenant.name();
        let queue = &caller.config.queue;
        let (batches, programs, items) = {
            let mut current = self.queue_slots.lock().expect("no holder panics");
            let slots = current.get_or_insert_with(|| QueueSlots::new(queue));
            if (slots.running, slots.depth) != (queue.running, queue.depth) {
                *slots = QueueSlots::new(queue);
            }
            (slots.batches.of(tenant), slots.programs.of(tenant), slots.items.of(tenant))
        };
        let Some(batch) = batches.try_acquire(1) else {
            let problem = Problem::new(Code::QueueFull, "too many batches are waiting; let some end first");
            return Err(problem.retry_after(Duration::from_secs(1)));
        };
        let program = if keeps_program { Some(programs.acquire(1).await) } else { None };
        Ok(BatchAccount {
            items,
            result_kib: self.result_kib.of(tenant),
            overflow_slots: self.overflow_slots.of(tenant),
            results: Vec::new(),
            overflow: None,
            _batch: batch,
            _program: program,
        })
    }
}

impl BatchAccount {
    /// Waits until another item may start. Keep the slot until [`Self::count_result`] has returned for it.
    pub async fn item_slot(&self) -> Option<Permit> {
        if self.overflow.is_some() {
            return None;
        }
        Some(self.items.acquire(1).await)
    }

    /// Waits until the batch may keep a result of this size.
    pub async fn count_result(&mut self, bytes: usize) {
        if self.overflow.is_some() {
            return;
        }
        let kib = u32::try_from(bytes.div_ceil(1024)).unwrap_or(u32::MAX);
        if let Some(permit) = self.result_kib.try_acquire(kib) {
            self.results.push(permit);
            return;
        }
        self.overflow = Some(self.overflow_slots.acquire(1).await);
        // The overflow slot covers the earlier results too.
        self.results.clear();
    }
}
