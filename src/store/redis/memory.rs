//! What is known of Redis's memory: whether it is full, and whether it evicts keys.

use crate::store::Condition;
use redis::InfoDict;
use std::time::Duration;
use tokio::time::Instant;

/// A refused write counts as waiting for room until nobody has tried it for this long.
const REFUSAL_LASTS: Duration = Duration::from_secs(5);
/// An eviction is reported for this long, so that a probe or a scrape sees it.
const EVICTION_LASTS: Duration = Duration::from_secs(30);
/// What a write needs beside its value: the script's other arguments, and the connection's buffers.
const OVERHEAD_BYTES: u64 = 64 * 1024;

#[derive(Default)]
pub struct Memory {
    /// The smallest write that did not fit. None as large is sent until there may be room for it.
    refusal: Option<Refusal>,
    is_over_limit: bool,
    may_evict: bool,
    evicted_keys: Option<u64>,
    last_eviction: Option<Instant>,
}

struct Refusal {
    bytes: u64,
    last_tried: Instant,
}

impl Memory {
    /// Redis has refused a write with a value of this size.
    pub fn note_refusal(&mut self, bytes: u64) {
        let bytes = self.refusal.as_ref().map_or(bytes, |earlier| earlier.bytes.min(bytes));
        self.refusal = Some(Refusal { bytes, last_tried: Instant::now() });
    }

    /// Whether a write with a value of this size is worth sending.
    pub fn may_fit(&mut self, bytes: u64) -> bool {
        match &mut self.refusal {
            Some(refusal) if bytes >= refusal.bytes => {
                refusal.last_tried = Instant::now();
                false
            }
            _ => true,
        }
    }

    /// Takes in the reply to `INFO`. It is empty where that command is forbidden.
    pub fn update(&mut self, info: &InfoDict) {
        let number = |name| info.get::<u64>(name);
        let free_bytes = match (number("maxmemory"), number("used_memory")) {
            (Some(limit), Some(used)) if limit > 0 => {
                let counted = used.saturating_sub(number("mem_not_counted_for_evict").unwrap_or(0));
                limit.saturating_sub(counted)
            }
            // With no limit to go by, a refused write is tried again after each heartbeat.
            _ => u64::MAX,
        };
        self.may_evict = info.get::<String>("maxmemory_policy").is_some_and(|policy| policy != "noeviction");
        self.is_over_limit = free_bytes == 0 && !self.may_evict;
        if let Some(refusal) = &self.refusal {
            // The allocator rounds a size up by as much as a quarter.
            let needed = refusal.bytes + refusal.bytes / 4 + OVERHEAD_BYTES;
            if free_bytes >= needed || refusal.last_tried.elapsed() >= REFUSAL_LASTS {
                self.refusal = None;
            }
        }
        let evicted_keys = number("evicted_keys");
        if let (Some(before), Some(now)) = (self.evicted_keys, evicted_keys)
            && now > before
        {
            self.last_eviction = Some(Instant::now());
        }
        self.evicted_keys = evicted_keys;
    }

    pub fn conditions(&self) -> Vec<Condition> {
        let mut conditions = Vec::new();
        if self.is_over_limit || self.refusal.is_some() {
            conditions.push(Condition::Full);
        }
        if self.last_eviction.is_some_and(|last| last.elapsed() < EVICTION_LASTS) {
            conditions.push(Condition::Evicting);
        }
        if self.may_evict {
            conditions.push(Condition::MayEvict);
        }
        conditions
    }
}
