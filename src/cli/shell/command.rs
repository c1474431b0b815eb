//! A shell as the one process of a session's cell, from the command's arguments to its exit code.

use super::relay::{self, Ending, EndingSignals};
use super::terminal::{self, RawMode};
use crate::agent::protocol::ProcessSpec;
use crate::cli::files::{Destination, GivenArgs, OutArgs};
use crate::cli::job_args::{JobArgs, SANDBOX_FAULT, TIMED_OUT, check_environment, ended_by, note_denied};
use crate::cli::output::{note, shown};
use crate::cli::sandbox::without_daemon;
use crate::cli::wrong_flag::{blame_flags, wrong_flag};
use crate::job::{Denied, Job, JobResult, Limits, MIB, ReturnFiles, WorkPath, random_hex};
use crate::runner::{CellStart, Runner, SessionCell, process_variables};
use crate::runtime::SHELL;
use crate::settings::Settings;
use crate::shares::Shares;
use anyhow::{Context, Result};
use std::time::Duration;
use tokio::signal::unix::{SignalKind, signal};
use wire::protocol::{Awake, FULL_CPU_WEIGHT};
use wire::{Cause, Exit};

/// The configuration's ceilings lower these.
const DEFAULT_LIMITS: Limits =
    Limits { memory_mb: 2048, cpu_percent: u64::MAX, processes: 512, disk_mb: 1024, ..Limits::DEFAULT };
/// One each for input, output and window sizes, and some to spare.
const AGENT_CONNECTIONS: usize = 8;
const CPU_CHECK_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
#[command(after_help = "Exits as `cordon run` does.")]
pub struct Args {
    #[command(flatten)]
    given: GivenArgs,
    #[command(flatten)]
    out: OutArgs,
    #[command(flatten)]
    job: JobArgs,
    /// A program to start in place of Bash, and its arguments
    #[arg(last = true)]
    command: Vec<String>,
}

/// The limits that a cell's supervisor applies only during a run of code, which a shell is not.
struct OwnLimits {
    timeout_ms: Option<u64>,
    output_bytes: Option<u64>,
    cpu_ms: Option<u64>,
}

pub fn main(mut args: Args) -> Result<u8> {
    let (timeout_ms, output_bytes) = (args.job.timeout.take(), args.job.output.take());
    if timeout_ms == Some(0) {
        return Err(wrong_flag("--timeout: must be 1 ms or more"));
    }
    let mut config = args.job.config()?;
    // No second cell will be needed.
    config.pool.cells = 0;
    let mut job = args.job.job(&config, &DEFAULT_LIMITS, args.command)?;
    job.files = args.given.read(&job.limits)?.into_iter().map(|given| given.file).collect();
    let destination = args.out.open()?;
    let limits = OwnLimits { timeout_ms, output_bytes, cpu_ms: job.limits.cpu_ms };
    without_daemon(config, async |runner| {
        let cell = open_cell(&runner, &mut job).await?;
        let mut denied = Vec::new();
        let attended = attend(&cell, process(&runner.settings(), &job, &limits)?, &limits, &mut denied).await;
        cell.measure().await;
        denied.extend(cell.take_spent().denied);
        note_denied(&job.policy, &denied);
        let code = match attended {
            Ok(ending) => report(ending),
            Err(error) if error.is::<std::io::Error>() => return Ok(report_lost_cell(&cell).await),
            Err(error) => return Err(error),
        };
        let has_delivered = deliver_files(&cell, &job, &destination).await;
        Ok(if code == 0 && !has_delivered { SANDBOX_FAULT } else { code })
    })
}

async fn open_cell(runner: &Runner, job: &mut Job) -> Result<SessionCell> {
    check_environment(runner, job)?;
    runner.choose_build(job)?;
    let settings = runner.settings();
    // A cell belongs to a language, and many small images have no Bash.
    let runtimes = settings.runtimes_in(job.root())?;
    let with_sessions = runtimes.found.iter().find(|runtime| runtime.definition.session.is_some());
    let runtime = runtimes.get(SHELL).ok().or(with_sessions).context("a shell needs Bash, Python or Node")?;
    job.language.clone_from(&runtime.name);
    if job.args.is_empty() {
        job.args.push(if runtime.name == SHELL {
            runtime.program.display().to_string()
        } else {
            "/bin/sh".into()
        });
    }
    // No code is saved, so any name will do that none of the files has.
    job.save_as = WorkPath::new(&random_hex(16)).ok();
    runner.check_session(job).map_err(blame_flags)?;
    if !settings.with_agent.contains(&job.policy) {
        let policy = &job.policy;
        return Err(wrong_flag(format!(
            "the {policy} policy lets no process be started; choose another --policy"
        )));
    }
    let memory_mb = job.limits.memory_mb;
    let start = CellStart {
        job,
        starts_interpreter: false,
        tenant: "",
        proxy: None,
        sockets: Shares::new(AGENT_CONNECTIONS, AGENT_CONNECTIONS).of(""),
        disk: None,
        memory_bytes: memory_mb * MIB,
    };
    let cell = runner.open_session(start).await.map_err(blame_flags)?;
    cell.stay_awake(Some(Awake { memory_mb, cpu_weight: FULL_CPU_WEIGHT }))?;
    // From here on, the files that it was given count as unchanged.
    cell.collect(ReturnFiles::None, job, &mut JobResult::default()).await?;
    Ok(cell)
}

fn process(settings: &Settings, job: &Job, limits: &OwnLimits) -> Result<ProcessSpec> {
    let mut env = process_variables(settings, job, settings.runtime_of(job)?);
    let terminal = terminal::size();
    if terminal.is_some() {
        let kind = std::env::var("TERM").unwrap_or_else(|_| "xterm-256color".to_owned());
        env.entry("TERM".to_owned()).or_insert(kind);
        env.entry("PS1".to_owned()).or_insert_with(|| r"cordon:\w\$ ".to_owned());
    }
    Ok(ProcessSpec {
        number: 0,
        argv: job.args.clone(),
        env,
        cwd: None,
        has_stdin: true,
        terminal,
        timeout_ms: limits.timeout_ms,
        // Only a buffer: the process waits for its output to be taken.
        output_bytes: MIB,
        note: None,
        expects_follower: true,
    })
}

/// Starts the process and connects it to this one's streams. The terminal is as it was when this returns.
async fn attend(
    cell: &SessionCell,
    process: ProcessSpec,
    limits: &OwnLimits,
    denied: &mut Vec<Denied>,
) -> Result<Ending> {
    let agent = cell.agent()?;
    let mut signals = EndingSignals::catch()?;
    let size_changes = signal(SignalKind::window_change())?;
    let _raw_mode = if process.terminal.is_some() { Some(RawMode::enter()?) } else { None };
    let program = shown(&process.argv[0]);
    let pid = match agent.start_process(process).await? {
        Ok(started) => started.pid,
        Err(refusal) => {
            return Err(wrong_flag(format!("cannot start {program}: {}", shown(refusal.message))));
        }
    };
    tokio::select! {
        biased;
        ending = signals.next() => Ok(ending),
        ending = relay::pass_output(agent, pid, limits.output_bytes) => ending,
        ending = watch_cpu(cell, limits.cpu_ms, denied) => Ok(ending),
        never = relay::pass_input(agent, pid) => match never {},
        never = relay::pass_window_sizes(agent, pid, size_changes) => match never {},
    }
}

/// Ends once the cell has used its CPU time. Each reading also brings the refused calls since the last.
async fn watch_cpu(cell: &SessionCell, most_ms: Option<u64>, denied: &mut Vec<Denied>) -> Ending {
    let Some(most) = most_ms.map(Duration::from_millis) else { return std::future::pending().await };
    let mut used = Duration::ZERO;
    while used <= most {
        tokio::time::sleep(CPU_CHECK_INTERVAL).await;
        cell.measure().await;
        let spent = cell.take_spent();
        used += spent.cpu;
        denied.extend(spent.denied);
    }
    Ending::CpuLimit
}

/// Says on stderr what the sandbox did, and gives the exit code.
fn report(ending: Ending) -> u8 {
    let stopped_at = |flag: &str| note(format_args!("The shell was stopped at its limit; raise {flag}."));
    match ending {
        Ending::Exited(process) if process.timed_out => {
            stopped_at("--timeout");
            return TIMED_OUT;
        }
        Ending::Exited(process) => match process.exit {
            Some(Exit::Code(code)) => return code as u8,
            Some(Exit::Signal(number)) => return ended_by(number),
            None => {}
        },
        Ending::Signaled(number) => return ended_by(number),
        Ending::OutputLimit => stopped_at("--output"),
        Ending::CpuLimit => stopped_at("--cpu"),
    }
    ended_by(libc::SIGKILL)
}

/// As [`report`], for a cell whose agent is gone.
async fn report_lost_cell(cell: &SessionCell) -> u8 {
    cell.stop();
    let why = match cell.ended().await {
        Ok(outcome) => match outcome.cause {
            Some(Cause::MemoryLimit) => "it ran out of memory; raise --memory",
            Some(Cause::Violation(_)) => "a process made a system call that the policy forbids",
            _ => "its main process was killed, as happens when its files fill --memory",
        },
        Err(problem) => &problem.detail,
    };
    note(format_args!("The cell ended, and its files are lost: {why}."));
    ended_by(libc::SIGKILL)
}

async fn deliver_files(cell: &SessionCell, job: &Job, destination: &Destination) -> bool {
    let mut result = JobResult::default();
    if cell.collect(destination.needs(), job, &mut result).await.is_err() {
        note("The cell ended before its files could be collected.");
        return matches!(destination, Destination::Nowhere);
    }
    destination.deliver(&result)
}
