//! Reads what one run has used from its cell's cgroup. A reading that fails is an error, never 0.

use super::cpu_wait::{CpuWait, Sample};
use super::timer::Used;
use crate::host::cgroup::Cgroup;
use crate::sys::schedstat::SchedStat;
use anyhow::Result;
use std::time::Duration;

/// One period of the CPU quota, so that each interval holds one whole burst of a throttled job.
pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// Each costs a read, so a job with more threads than this is sampled in part.
const MOST_THREADS_SAMPLED: usize = 64;

pub struct Meter {
    /// The cgroup's CPU time before this run: confining the launcher, and a session's earlier runs.
    cpu_before: Duration,
    /// How often the cgroup had been refused a process before this run.
    refused_forks_before: u64,
    oom_kills_before: u64,
    /// `None` on a host that cannot measure it.
    cpu_wait: Option<CpuWait>,
}

impl Meter {
    /// `cores` is how many the job could keep busy on an idle host.
    pub fn start(cgroup: &Cgroup, cores: f64, now: Duration) -> Result<Self> {
        let cpu_before = cgroup.cpu_time()?.unwrap_or_default();
        let mut meter = Self { cpu_before, refused_forks_before: 0, oom_kills_before: 0, cpu_wait: None };
        meter.start_cpu_wait(cgroup, cores, now, cpu_before)?;
        Ok(meter)
    }

    /// For a session's next run, which is also charged with the CPU time used since the last one.
    pub fn begin_run(&mut self, cgroup: &Cgroup, cores: f64, now: Duration) -> Result<()> {
        self.refused_forks_before = cgroup.refused_forks()?;
        self.start_cpu_wait(cgroup, cores, now, cgroup.cpu_time()?.unwrap_or_default())
    }

    pub fn end_run(&mut self, used: &Used) {
        self.cpu_before += used.cpu.unwrap_or_default();
        self.oom_kills_before += used.oom_kills;
    }

    fn start_cpu_wait(&mut self, cgroup: &Cgroup, cores: f64, at: Duration, cpu: Duration) -> Result<()> {
        let first = sample(cgroup, at, cpu)?;
        self.cpu_wait = if first.threads.is_empty() { None } else { Some(CpuWait::new(cores, first)) };
        Ok(())
    }

    /// The wait for a core is sampled again if the last sample is `max_age` old and the job has run since.
    pub fn read(&mut self, cgroup: &Cgroup, now: Duration, max_age: Duration) -> Result<Used> {
        let cpu = cgroup.cpu_time()?;
        if let (Some(wait), Some(cpu)) = (&mut self.cpu_wait, cpu) {
            let last = wait.last_sample();
            if cpu != last.cpu && now >= last.at + max_age {
                wait.add(sample(cgroup, now, cpu)?);
            }
        }
        self.used(cgroup, cpu)
    }

    /// The last reading, for a job whose processes ended at the time `at`.
    pub fn read_final(&mut self, cgroup: &Cgroup, at: Duration, main_thread: SchedStat) -> Result<Used> {
        let cpu = cgroup.cpu_time()?;
        if let (Some(wait), Some(cpu)) = (&mut self.cpu_wait, cpu) {
            wait.finish(at, cpu, main_thread);
        }
        self.used(cgroup, cpu)
    }

    pub fn ran_out_of_processes(&self, cgroup: &Cgroup) -> Result<bool> {
        Ok(cgroup.refused_forks()? > self.refused_forks_before)
    }

    fn used(&self, cgroup: &Cgroup, cpu: Option<Duration>) -> Result<Used> {
        Ok(Used {
            cpu: cpu.map(|total| total.saturating_sub(self.cpu_before)),
            cpu_wait: self.cpu_wait.as_ref().map(CpuWait::total),
            oom_kills: cgroup.oom_kills()?.saturating_sub(self.oom_kills_before),
        })
    }
}

fn sample(cgroup: &Cgroup, at: Duration, cpu: Duration) -> Result<Sample> {
    let mut sample = Sample { at, cpu, ..Sample::default() };
    for id in cgroup.thread_ids()?.into_iter().take(MOST_THREADS_SAMPLED) {
        // The thread may have ended since it was listed.
        if let Some(stat) = SchedStat::open(id).as_ref().and_then(SchedStat::read) {
            sample.threads.insert(id, stat);
        }
    }
    Ok(sample)
}
