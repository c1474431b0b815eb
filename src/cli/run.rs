//! `cordon run`

use super::output::print_json;
use super::sandbox::{SandboxArgs, without_daemon};
use crate::config::units;
use crate::document::to_utf8;
use crate::environment::Store;
use crate::job::{DEFAULT_POLICY, JobResult, LimitChoices, Limits, MIB, RunRequest, Status, random_hex};
use crate::policy::{PolicySet, filter::FilterMode};
use crate::runner::{Control, Stream, Watcher, signal_number};
use anyhow::{Context, Result, bail, ensure};
use std::borrow::Cow;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;

pub const SANDBOX_FAULT: u8 = 125;
const TIMED_OUT: u8 = 124;
const MAX_CODE_BYTES: u64 = 32 * MIB;

#[derive(clap::Args)]
#[command(
    after_help = "Exits with the job's code, 128+n if signal n ended it, 124 on a timeout, 125 on a sandbox fault."
)]
pub struct Args {
    /// The program, or - for standard input
    #[arg(conflicts_with = "code")]
    file: Option<PathBuf>,
    /// The program's text
    #[arg(short, long, allow_hyphen_values = true)]
    code: Option<String>,
    /// The language [default: by the file's extension, else python]
    #[arg(short, long, value_name = "LANG")]
    language: Option<String>,
    /// Wall-clock time [default: 15s]
    #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
    timeout: Option<u64>,
    /// Memory [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    memory: Option<u64>,
    /// The main thread's stack, at most the memory [default: 8M]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    stack: Option<u64>,
    /// CPU time of all processes together
    #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
    cpu: Option<u64>,
    /// Share of the CPU, where 100 is one core [default: 100]
    #[arg(long, value_name = "PERCENT")]
    cpu_percent: Option<u64>,
    /// Processes and threads [default: 64]
    #[arg(long, value_name = "COUNT")]
    processes: Option<u64>,
    /// Output of each stream [default: 4M]
    #[arg(long, value_name = "SIZE", value_parser = units::bytes)]
    output: Option<u64>,
    /// Space for files [default: 64M]
    #[arg(long, value_name = "SIZE", value_parser = units::mebibytes)]
    disk: Option<u64>,
    /// A variable for the job
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = parse_variable)]
    env: Vec<(String, String)>,
    /// The policy, by name or as a file [default: default]
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// An environment that `cordon env create` made [default: the host's interpreters]
    #[arg(long, value_name = "NAME")]
    environment: Option<String>,
    /// The state folder beside which the environments and packages are kept
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Print the result as JSON instead of passing output through
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    sandbox: SandboxArgs,
    /// The job's arguments
    #[arg(last = true)]
    args: Vec<String>,
}

fn parse_variable(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("give NAME=VALUE")
}

pub fn main(mut args: Args) -> Result<u8> {
    let code = read_code(&args)?;
    let mut config = args.sandbox.load()?;
    if let Some(choice) = &mut args.policy {
        let set = PolicySet::load(config.sandbox.policy_dir.as_deref())?;
        if set.means_file(choice) {
            let policy = set.open(choice)?;
            choice.clone_from(&policy.name);
            config.own_policy = Some((policy, FilterMode::Notify));
        }
    }
    let extension = args.file.as_ref().and_then(|file| Some(file.extension()?.to_str()?.to_lowercase()));
    config.only_language = Some(args.language.clone().or(extension).unwrap_or_default());
    config.only_policy = Some(args.policy.clone().unwrap_or_else(|| DEFAULT_POLICY.to_owned()));
    config.server.state_dir = args.state_dir.or(config.server.state_dir.take());
    if let Some(name) = &args.environment {
        config.only_build = Some(Store::new(&config.packages_dir()?).named(name)?);
    }
    let defaults = config.job_defaults();
    let request = RunRequest {
        args: Some(args.args),
        env: Some(args.env.into_iter().collect()),
        policy: args.policy,
        environment: args.environment,
        limits: Some(LimitChoices {
            timeout_ms: args.timeout,
            cpu_ms: args.cpu,
            memory_mb: args.memory,
            cpu_percent: args.cpu_percent,
            processes: args.processes,
            output_bytes: args.output,
            disk_mb: args.disk,
            stack_mb: args.stack,
        }),
        ..RunRequest::default()
    };
    let ceilings: Limits = config.ceilings();
    let mut job = request.into_job(&defaults, &ceilings)?;
    job.code = code;
    let result = without_daemon(config, async |runner| {
        let settings = runner.settings();
        let by_extension = args.file.as_deref().and_then(|file| settings.runtimes.language_of(file));
        job.language =
            args.language.as_deref().or(by_extension).unwrap_or(crate::runtime::DEFAULT_LANGUAGE).to_owned();
        if let Some(Err(cause)) = settings.environments.first().map(|environment| &environment.runtimes) {
            bail!("the environment cannot be used: {cause}");
        }
        runner.check(&mut job)?;
        let watcher = Arc::new(Terminal { pass_output: !args.json });
        Ok(runner
            .run(&job, &Control { id: random_hex(16), watcher: Some(watcher), ..Control::default() })
            .await?)
    })?;
    if args.json {
        print_json(&result)?;
    } else {
        print_notes(&result);
    }
    Ok(exit_code(&result))
}

fn read_code(args: &Args) -> Result<Vec<u8>> {
    match (&args.code, &args.file) {
        (Some(code), _) => Ok(code.clone().into_bytes()),
        (None, None) if io::stdin().is_terminal() => {
            bail!("give a file, -c CODE, or - to read standard input")
        }
        (None, file) => read_program(file.as_deref().unwrap_or("-".as_ref())),
    }
}

/// Reads a program's source, and converts UTF-16 and UTF-32 to UTF-8. The path `-` means standard input.
pub fn read_program(file: &std::path::Path) -> Result<Vec<u8>> {
    let is_stdin = file.as_os_str() == "-";
    let name = if is_stdin { "standard input".to_owned() } else { file.display().to_string() };
    let source: Box<dyn Read> = if is_stdin {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(file).with_context(|| format!("cannot read {name}"))?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_CODE_BYTES + 1).read_to_end(&mut bytes).with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() as u64 <= MAX_CODE_BYTES, "{name} is larger than {MAX_CODE_BYTES} bytes");
    Ok(match to_utf8(&bytes).context(name)? {
        Cow::Borrowed(code) => code.to_vec(),
        Cow::Owned(converted) => declare_utf8(&converted)?,
    })
}

/// Makes Python's `# coding:` line say UTF-8, in a file that has just been converted to it.
fn declare_utf8(code: &[u8]) -> Result<Vec<u8>> {
    let coding_line = regex::bytes::Regex::new(r"\A((?:#.*\n)?#.*?coding[:=][ \t]*)[-\w.]+")?;
    Ok(coding_line.replace(code, b"${1}utf-8").into_owned())
}

/// Copies this process's streams to and from the job, which never gets the terminal itself.
struct Terminal {
    pass_output: bool,
}

impl Watcher for Terminal {
    fn started(&self, stdin: OwnedFd) -> Option<OwnedFd> {
        // Never joined: it may wait for input long after the job has ended.
        std::thread::spawn(move || {
            let mut job_stdin = File::from(stdin);
            let mut buffer = [0; 64 * 1024];
            while let Ok(count @ 1..) = io::stdin().read(&mut buffer) {
                if job_stdin.write_all(&buffer[..count]).is_err() {
                    break;
                }
            }
        });
        None
    }

    fn output(&self, stream: Stream, bytes: &[u8]) -> bool {
        if !self.pass_output {
            return true;
        }
        match stream {
            Stream::Stdout => io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()).is_ok(),
            Stream::Stderr => io::stderr().write_all(bytes).is_ok(),
        }
    }
}

/// Says on stderr what the sandbox did to the job.
fn print_notes(result: &JobResult) {
    // The compiler's messages were not passed through.
    let compiler = if result.status == Status::CompileError {
        Some(&result.stderr)
    } else {
        result.compile.as_ref().map(|step| &step.stderr)
    };
    let _ = io::stderr().write_all(compiler.map_or(&[], |text| text.as_bytes()));
    let mut notes = Vec::new();
    if !result.denied.is_empty() {
        let calls: Vec<_> = result.denied.iter().map(|denied| denied.syscall.as_str()).collect();
        notes.push(format!("The {} policy refused: {}.", result.isolation.policy, calls.join(", ")));
    }
    // Like a shell, say nothing when the job ended because its reader closed the pipe.
    if let Some(message) = &result.message
        && result.signal.as_deref() != Some("SIGPIPE")
    {
        let flags = [
            ("limits.timeout_ms", "--timeout"),
            ("limits.cpu_ms", "--cpu"),
            ("limits.memory_mb", "--memory"),
            ("limits.processes", "--processes"),
            ("limits.output_bytes", "--output"),
        ];
        // The message names the API's fields; on the command line, the flags are what to change.
        let mut note = message.clone();
        for (field, flag) in flags {
            note = note.replace(field, flag);
        }
        notes.push(note);
    }
    for note in notes {
        let _ = writeln!(io::stderr(), "cordon: {note}");
    }
}

fn exit_code(result: &JobResult) -> u8 {
    let by_signal = |number: i32| 128 + number as u8;
    match (result.status, result.exit_code, result.signal.as_deref().and_then(signal_number)) {
        (Status::Timeout, ..) => TIMED_OUT,
        (Status::CompileError, ..) => 1,
        (Status::Ok | Status::Error, Some(code), _) => code as u8,
        (_, _, Some(number)) => by_signal(number),
        // The job exceeded a limit but exited before it could be killed. Report it as if it had been.
        _ => by_signal(libc::SIGKILL),
    }
}
