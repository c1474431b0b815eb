//! The size of the machine that a job is told it has.

use super::limits::Limits;
use serde::{Deserialize, Serialize};

/// Threads count as processes, and a program may start several pools that each have a thread for every core.
const PROCESSES_FOR_EACH_CORE: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Size {
    /// The job's CPU limit, or less if its process limit has no room for the threads of so many cores.
    pub cpu_percent: u64,
    pub memory_mb: u64,
    pub processes: u64,
}

impl Size {
    pub fn of(limits: &Limits) -> Self {
        let most_cores = (limits.processes / PROCESSES_FOR_EACH_CORE).max(1);
        let cpu_percent = limits.cpu_percent.min(100 * most_cores);
        Self { cpu_percent, memory_mb: limits.memory_mb, processes: limits.processes }
    }

    pub fn cores(self) -> u64 {
        self.cpu_percent.div_ceil(100)
    }
}

impl Default for Size {
    fn default() -> Self {
        Self::of(&Limits::DEFAULT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cores_follow_the_cpu_limit_and_leave_room_for_threads() {
        let cores =
            |cpu_percent, processes| Size::of(&Limits { cpu_percent, processes, ..Limits::DEFAULT }).cores();
        assert_eq!([cores(1, 64), cores(100, 64), cores(101, 64), cores(2000, 160)], [1, 1, 2, 20]);
        assert_eq!([cores(2000, 64), cores(2000, 15), cores(2000, 1)], [8, 1, 1]);
    }
}
