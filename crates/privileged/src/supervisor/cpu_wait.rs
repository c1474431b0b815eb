//! How long a job was ready to run and had no core, worked out from its threads' scheduler statistics.
//!
//! The kernel counts this for each thread (`/proc/TID/schedstat`), but that count also includes time in which
//! the job was throttled by its own CPU quota, or waited for its own threads. So each interval is credited with
//! no more than the part of it in which the job's quota went unused.

use crate::sys::schedstat::SchedStat;
use std::collections::HashMap;
use std::time::Duration;

/// What the kernel says of a job at one moment.
#[derive(Clone, Default)]
pub struct Sample {
    pub at: Duration,
    /// The CPU time of its whole cgroup.
    pub cpu: Duration,
    /// By thread id. Threads that have ended are missing, and so may be some of a job that has very many.
    pub threads: HashMap<u32, SchedStat>,
}

pub struct CpuWait {
    /// How many cores the job could keep busy on an idle host.
    cores: f64,
    last: Sample,
    /// Time waited for each second run, in the last interval in which a sampled thread ran.
    wait_per_run: Option<f64>,
    /// In seconds. A quota is spent in bursts, so one interval may take back what the one before it added.
    total: f64,
    /// Waiting that did not fit its own interval, in seconds. The kernel counts a wait only once it is over.
    carried: f64,
}

impl CpuWait {
    pub fn new(cores: f64, first: Sample) -> Self {
        Self { cores, last: first, wait_per_run: None, total: 0.0, carried: 0.0 }
    }

    pub fn total(&self) -> Duration {
        Duration::from_secs_f64(self.total.max(0.0))
    }

    pub fn last_sample(&self) -> &Sample {
        &self.last
    }

    pub fn add(&mut self, sample: Sample) {
        let mut seen = SchedStat::default();
        for (id, thread) in &sample.threads {
            let since_last = thread.since(self.last.threads.get(id).copied().unwrap_or_default());
            seen.run += since_last.run;
            seen.wait += since_last.wait;
        }
        self.credit(sample.at, sample.cpu, seen);
        self.last = sample;
    }

    /// Adds the last interval, whose threads are gone. `main` is what the main thread did in the job's whole
    /// life, and stands in for them if the job was too short to be sampled.
    pub fn finish(&mut self, at: Duration, cpu: Duration, main: SchedStat) {
        let seen = if self.wait_per_run.is_none() { main } else { SchedStat::default() };
        self.credit(at, cpu, seen);
    }

    fn credit(&mut self, at: Duration, cpu: Duration, seen: SchedStat) {
        let elapsed = at.saturating_sub(self.last.at).as_secs_f64();
        let ran = cpu.saturating_sub(self.last.cpu).as_secs_f64();
        if !seen.run.is_zero() {
            self.wait_per_run = Some(seen.wait.div_duration_f64(seen.run));
        }
        // Threads that were not sampled are taken to have waited as much as those that were.
        let ran_unseen = (ran - seen.run.as_secs_f64()).max(0.0);
        let waited = self.carried + seen.wait.as_secs_f64() + ran_unseen * self.wait_per_run.unwrap_or(0.0);
        let unused_quota = elapsed - ran / self.cores;
        let credit = waited.min(unused_quota);
        self.total += credit;
        self.carried = (waited - credit).min(elapsed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The wait in ms after ten intervals of 100 ms, in each of which every thread runs and waits as given.
    fn after_a_second(cores: f64, threads: &[(u64, u64)], unseen_cpu_ms: u64) -> u128 {
        let mut wait = CpuWait::new(cores, Sample::default());
        for interval in 1..=10 {
            let ms = |each: u64| Duration::from_millis(each * interval);
            let stats = threads.iter().map(|(run, wait)| SchedStat { run: ms(*run), wait: ms(*wait) });
            let cpu = ms(threads.iter().map(|(run, _)| run).sum::<u64>() + unseen_cpu_ms);
            wait.add(Sample { at: ms(100), cpu, threads: (0..).zip(stats).collect() });
        }
        (wait.total() + Duration::from_micros(500)).as_millis()
    }

    #[test]
    fn a_job_with_a_quarter_of_a_core_waited_for_the_rest() {
        assert_eq!(after_a_second(1.0, &[(25, 75)], 0), 750);
    }

    #[test]
    fn sleeping_is_not_waiting() {
        assert_eq!(after_a_second(1.0, &[(1, 0)], 0), 0);
    }

    #[test]
    fn throttling_by_the_jobs_own_quota_is_not_waiting() {
        assert_eq!(after_a_second(0.1, &[(10, 90)], 0), 0);
        assert_eq!(after_a_second(1.0, &[(25, 75); 4], 0), 0);
    }

    #[test]
    fn a_job_below_its_own_quota_is_credited_with_what_it_lacked() {
        assert_eq!(after_a_second(0.5, &[(25, 75)], 0), 500);
    }

    #[test]
    fn processes_that_ended_between_samples_are_estimated() {
        assert_eq!(after_a_second(1.0, &[(2, 6)], 18), 600);
    }

    #[test]
    fn a_job_that_was_never_sampled_is_judged_by_its_main_thread() {
        let ms = Duration::from_millis;
        let mut wait = CpuWait::new(1.0, Sample::default());
        wait.finish(ms(40), ms(10), SchedStat { run: ms(10), wait: ms(25) });
        assert_eq!(wait.total(), ms(25));
    }
}
