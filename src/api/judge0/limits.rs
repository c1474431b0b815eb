//! Judge0's limits, in its units: their defaults and ceilings for a tenant, and the job's limits that they give.

use super::params::Params;
use crate::job::{LimitChoices, Limits};
use crate::layers::Caller;
use serde::{Deserialize, Serialize};

const KIB: u64 = 1024;

/// Times are in seconds, and sizes in KiB.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SubmissionLimits {
    pub cpu_time_limit: f64,
    pub cpu_extra_time: f64,
    pub wall_time_limit: f64,
    pub memory_limit: u64,
    pub stack_limit: u64,
    pub max_processes_and_or_threads: u64,
    pub max_file_size: u64,
    pub number_of_runs: u64,
}

impl SubmissionLimits {
    pub fn ceilings(caller: &Caller) -> Self {
        let ceilings = caller.ceilings();
        let seconds = |ms: u64| ms as f64 / 1000.0;
        Self {
            cpu_time_limit: seconds(ceilings.cpu_ms.unwrap_or(ceilings.timeout_ms)),
            cpu_extra_time: 5.0,
            wall_time_limit: seconds(ceilings.timeout_ms),
            memory_limit: ceilings.memory_mb * KIB,
            stack_limit: ceilings.stack_mb.min(ceilings.memory_mb) * KIB,
            max_processes_and_or_threads: ceilings.processes,
            max_file_size: ceilings.output_bytes.div_ceil(KIB),
            number_of_runs: 20,
        }
    }

    /// Judge0's defaults, each lowered to its ceiling.
    pub fn defaults(ceilings: &Self) -> Self {
        Self {
            cpu_time_limit: ceilings.cpu_time_limit.min(5.0),
            cpu_extra_time: 1.0,
            wall_time_limit: ceilings.wall_time_limit.min(10.0),
            memory_limit: ceilings.memory_limit.min(128_000),
            stack_limit: ceilings.stack_limit.min(64_000),
            max_processes_and_or_threads: ceilings.max_processes_and_or_threads.min(60),
            max_file_size: ceilings.max_file_size.min(1024),
            number_of_runs: 1,
        }
    }

    pub fn read(params: &mut Params, caller: &Caller) -> Self {
        let most = Self::ceilings(caller);
        let default = Self::defaults(&most);
        // Reads the member that has the field's name.
        macro_rules! read {
            ($name:ident, $least:expr) => {
                match within(params, stringify!($name), $least, most.$name as f64) {
                    Some(value) => value as _,
                    None => default.$name,
                }
            };
        }
        Self {
            cpu_time_limit: read!(cpu_time_limit, 0.001),
            cpu_extra_time: read!(cpu_extra_time, 0.0),
            wall_time_limit: read!(wall_time_limit, 0.001),
            memory_limit: read!(memory_limit, 2048.0),
            stack_limit: read!(stack_limit, 0.0),
            max_processes_and_or_threads: read!(max_processes_and_or_threads, 1.0),
            max_file_size: read!(max_file_size, 0.0),
            number_of_runs: read!(number_of_runs, 1.0),
        }
    }

    pub fn for_job(&self, caller: &Caller) -> LimitChoices {
        let ms = |seconds: f64| (seconds * 1000.0).round() as u64;
        let defaults = caller.config.job_defaults();
        let memory_mb = self.memory_limit.div_ceil(KIB);
        let wanted = Limits {
            timeout_ms: ms(self.wall_time_limit),
            cpu_ms: Some(ms(self.cpu_time_limit + self.cpu_extra_time)),
            memory_mb,
            stack_mb: self.stack_limit.div_ceil(KIB).min(memory_mb).max(1),
            processes: self.max_processes_and_or_threads,
            output_bytes: (self.max_file_size * KIB).max(1),
            disk_mb: defaults.disk_mb.max(self.max_file_size.div_ceil(KIB)),
            ..defaults
        };
        // Only the extra time, the disk and rounding can be above a ceiling here.
        let limits = wanted.clamped(&caller.ceilings());
        LimitChoices {
            timeout_ms: Some(limits.timeout_ms),
            cpu_ms: limits.cpu_ms,
            memory_mb: Some(limits.memory_mb),
            stack_mb: Some(limits.stack_mb),
            processes: Some(limits.processes),
            output_bytes: Some(limits.output_bytes),
            disk_mb: Some(limits.disk_mb),
            ..LimitChoices::default()
        }
    }
}

fn within(params: &mut Params, name: &'static str, least: f64, most: f64) -> Option<f64> {
    let value = params.number(name)?;
    if value < least {
        params.refuse(name, format!("must be greater than or equal to {least}"));
    } else if value > most {
        params.refuse(name, format!("must be less than or equal to {most}"));
    }
    Some(value)
}
