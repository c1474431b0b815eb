//! Adds up each tenant's traffic as it flows, whichever job, session, tool or callback it belongs to.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, Mutex};

/// By tenant, the bytes since [`take_totals`] was last called.
static TOTALS: LazyLock<Mutex<HashMap<String, Arc<AtomicU64>>>> = LazyLock::new(Mutex::default);

pub(super) fn total_of(tenant: &str) -> Arc<AtomicU64> {
    TOTALS.lock().expect("no holder panics").entry(tenant.to_owned()).or_default().clone()
}

/// The bytes that each tenant has sent and received since the last call.
pub fn take_totals() -> Vec<(String, u64)> {
    let mut taken = Vec::new();
    TOTALS.lock().expect("no holder panics").retain(|tenant, total| {
        // Before the total is read: one that nobody else holds cannot grow afterwards.
        let is_in_use = Arc::get_mut(total).is_none();
        let bytes = total.swap(0, Ordering::Relaxed);
        if bytes > 0 {
            taken.push((tenant.clone(), bytes));
        }
        is_in_use
    });
    taken
}
