//! What `cordon run` and `cordon shell` share: their flags, and how they report a job's end.

use super::output::note;
use super::sandbox::SandboxArgs;
use super::wrong_flag::{blame_flags, wrong_flag};
use crate::config::{Config, units};
use crate::environment::Store;
use crate::job::{DEFAULT_POLICY, Denied, Job, LimitChoices, Limits, RunRequest};
use crate::policy::{PolicySet, filter::FilterMode};
use crate::runner::Runner;
use anyhow::{Result, bail};
use std::path::PathBuf;

pub const SANDBOX_FAULT: u8 = 125;
pub const TIMED_OUT: u8 = 124;

#[derive(clap::Args)]
pub struct JobArgs {
    /// Wall-clock time [default: 15s; for a shell, no limit]
    #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
    pub timeout: Option<u64>,
    /// Memory [default: 256M; for a shell, 2G]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    memory: Option<u64>,
    /// The main thread's stack, at most the memory [default: 8M]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    stack: Option<u64>,
    /// CPU time of all processes together
    #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
    cpu: Option<u64>,
    /// Share of the CPU, where 100 is one core [default: 100; for a shell, all cores]
    #[arg(long, value_name = "PERCENT")]
    cpu_percent: Option<u64>,
    /// Processes and threads [default: 64; for a shell, 512]
    #[arg(long, value_name = "COUNT")]
    processes: Option<u64>,
    /// Output of each stream [default: 4M; for a shell, no limit]
    #[arg(long, value_name = "SIZE", value_parser = units::bytes)]
    pub output: Option<u64>,
    /// Space for files [default: 64M; for a shell, 1G]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    disk: Option<u64>,
    /// A variable for the job
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    env: Vec<(String, String)>,
    /// The policy, by name or as a file [default: default]
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// An environment that `cordon env create` made [default: the host's interpreters]
    #[arg(long, value_name = "NAME")]
    pub environment: Option<String>,
    /// The state folder beside which the environments and packages are kept
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    sandbox: SandboxArgs,
}

pub fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("give NAME=VALUE")
}

impl JobArgs {
    /// The configuration, narrowed to the policy and the environment that were chosen.
    pub fn config(&self) -> Result<Config> {
        let mut config = self.sandbox.load()?;
        config.only_policy = Some(self.policy.clone().unwrap_or_else(|| DEFAULT_POLICY.to_owned()));
        if let Some(choice) = &self.policy {
            let set = PolicySet::load(config.sandbox.policy_dir.as_deref())?;
            if set.means_file(choice) {
                let policy = set.open(choice).map_err(wrong_flag)?;
                config.only_policy = Some(policy.name.clone());
                config.own_policy = Some((policy, FilterMode::Notify));
            }
        }
        config.server.state_dir = self.state_dir.clone().or(config.server.state_dir.take());
        if let Some(name) = &self.environment {
            config.only_build = Some(Store::new(&config.packages_dir()?).named(name).map_err(wrong_flag)?);
        }
        Ok(config)
    }

    /// A job with no language and no code. `config` is from [`Self::config`].
    pub fn job(&self, config: &Config, defaults: &Limits, args: Vec<String>) -> Result<Job> {
        let request = RunRequest {
            args: Some(args),
            env: Some(self.env.iter().cloned().collect()),
            policy: config.only_policy.clone(),
            environment: self.environment.clone(),
            limits: Some(LimitChoices {
                timeout_ms: self.timeout,
                cpu_ms: self.cpu,
                memory_mb: self.memory,
                cpu_percent: self.cpu_percent,
                processes: self.processes,
                output_bytes: self.output,
                disk_mb: self.disk,
                stack_mb: self.stack,
            }),
            ..RunRequest::default()
        };
        request.into_job(defaults, &config.ceilings()).map_err(blame_flags)
    }
}

/// Fails if the job has an environment that could not be loaded.
pub fn check_environment(runner: &Runner, job: &Job) -> Result<()> {
    let settings = runner.settings();
    if job.environment.is_some()
        && let Some(Err(cause)) = settings.environments.first().map(|environment| &environment.runtimes)
    {
        bail!("the environment cannot be used: {cause}");
    }
    Ok(())
}

pub fn note_denied(policy: &str, denied: &[Denied]) {
    let mut calls = Vec::new();
    for call in denied {
        if !calls.contains(&call.syscall.as_str()) {
            calls.push(call.syscall.as_str());
        }
    }
    if !calls.is_empty() {
        note(format_args!("The {policy} policy refused: {}.", calls.join(", ")));
    }
}

/// The exit code that a shell gives for a process that this signal ended.
pub fn ended_by(signal: i32) -> u8 {
    128 + signal.clamp(0, 127) as u8
}
