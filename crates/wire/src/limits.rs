//! The limits that the supervisor enforces on a cell.

use serde::{Deserialize, Serialize};

pub const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CellLimits {
    pub timeout_ms: u64,
    pub cpu_ms: Option<u64>,
    pub memory_mb: u64,
    pub cpu_percent: u64,
    pub processes: u64,
    /// This and `stack_mb` are fixed when the cell is built. The others are set again when its job starts.
    pub disk_mb: u64,
    pub stack_mb: u64,
}

impl CellLimits {
    /// What no ceiling may exceed. It keeps every conversion of units in range.
    pub const GREATEST: Self = Self {
        timeout_ms: 7 * 86_400_000,
        cpu_ms: None,
        memory_mb: 1 << 24,
        cpu_percent: 409_600,
        processes: 1 << 20,
        disk_mb: 1 << 24,
        stack_mb: 1 << 24,
    };

    /// Whether each limit is at least 1, and no more than its ceiling.
    pub fn is_within(&self, ceilings: &Self) -> bool {
        let mut pairs = self.values().into_iter().zip(ceilings.values());
        pairs.all(|(value, ceiling)| (1..=ceiling).contains(&value))
    }

    fn values(&self) -> [u64; 7] {
        let Self { timeout_ms, cpu_ms, memory_mb, cpu_percent, processes, disk_mb, stack_mb } = *self;
        [timeout_ms, cpu_ms.unwrap_or(u64::MAX), memory_mb, cpu_percent, processes, disk_mb, stack_mb]
    }
}
