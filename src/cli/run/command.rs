//! One job, from the command's arguments to its exit code.

use super::program::{add_files, choose_language, note_unconverted_scripts, read_program};
use crate::cli::files::{Destination, GivenArgs, OutArgs};
use crate::cli::input::for_each_piece;
use crate::cli::job_args::{JobArgs, SANDBOX_FAULT, TIMED_OUT, check_environment, ended_by, note_denied};
use crate::cli::output::{note, print_json, shown};
use crate::cli::sandbox::without_daemon;
use crate::cli::wrong_flag::{blame_flags, with_flags, wrong_flag};
use crate::config::Config;
use crate::job::{Job, JobResult, ReturnFiles, Status, random_hex};
use crate::runner::{Control, Stream, Watcher, signal_number};
use crate::runtime::{Runtimes, Sources};
use anyhow::{Result, bail};
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[derive(clap::Args)]
#[command(
    after_help = "Exits with the job's code, 128+n if signal n ended it, 124 on a timeout, 125 on a sandbox \
                        fault, 2 if a flag is wrong."
)]
pub struct Args {
    /// The program, or - for standard input
    #[arg(value_name = "FILE")]
    program: Option<PathBuf>,
    /// Words that belong after `--`. They are taken only in order to say so.
    #[arg(hide = true)]
    misplaced: Vec<PathBuf>,
    /// The program's text
    #[arg(short, long, allow_hyphen_values = true)]
    code: Option<String>,
    /// The language [default: by the file's extension, else by its #! line, else python]
    #[arg(short, long, value_name = "LANG")]
    language: Option<String>,
    #[command(flatten)]
    given: GivenArgs,
    #[command(flatten)]
    out: OutArgs,
    /// Print the result as JSON instead of passing output through
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    job: JobArgs,
    /// The job's arguments
    #[arg(last = true)]
    args: Vec<String>,
}

pub fn main(args: Args) -> Result<u8> {
    let file = program_file(&args).map_err(wrong_flag)?;
    let code = read_code(&args, file.as_deref()).map_err(wrong_flag)?;
    let mut config = args.job.config()?;
    let mut job = args.job.job(&config, &config.job_defaults(), args.args.clone())?;
    job.code = code;

    let known = Runtimes::without_programs(config.sandbox.runtime_dir.as_deref())?;
    let mut note_on_failure = None;
    match &args.language {
        Some(language) => job.language.clone_from(language),
        None => note_on_failure = choose_language(&mut job, file.as_deref(), &known),
    }
    let language = known.name_of(&job.language);
    let Some((_, definition)) = known.all().find(|(name, _)| Some(*name) == language) else {
        return Err(wrong_flag(why_no_language(&config, &job.language)));
    };
    config.only_language = Some(job.language.clone());

    let given = args.given.read(&job.limits)?;
    add_files(&mut job, file.as_deref(), given, definition);
    note_unconverted_scripts(&job, &known);
    let destination = args.out.open()?;
    job.return_files = if args.json { ReturnFiles::Content } else { destination.needs() };

    let result = run(config, job, &args)?;
    if args.json {
        print_json(&result)?;
    } else {
        print_notes(&result);
    }
    if let Some(text) = note_on_failure.filter(|_| result.status != Status::Ok) {
        note(text);
    }
    let has_delivered =
        (args.json && matches!(destination, Destination::Nowhere)) || destination.deliver(&result);
    Ok(match exit_code(&result) {
        0 if !has_delivered => SANDBOX_FAULT,
        code => code,
    })
}

/// `None` for `-c` and for standard input. A path that names nothing is also looked for in `--dir`.
fn program_file(args: &Args) -> Result<Option<PathBuf>> {
    match (&args.code, &args.program, args.misplaced.first()) {
        (Some(_), Some(word), _) => {
            bail!(
                "give -c or a file, not both; put the job's arguments after `--`, as in `-- {}`",
                shown(word)
            )
        }
        (_, Some(file), Some(word)) => {
            bail!("put the job's arguments after `--`, as in `cordon run {} -- {}`", shown(file), shown(word))
        }
        _ => {}
    }
    let Some(file) = args.program.as_ref().filter(|file| file.as_os_str() != "-") else { return Ok(None) };
    match &args.given.dir {
        Some(folder) if !file.exists() && folder.join(file).exists() => {
            let is_inside = folder.join(file).canonicalize()?.starts_with(folder.canonicalize()?);
            anyhow::ensure!(is_inside, "{} leads outside the folder of --dir", shown(file));
            Ok(Some(folder.join(file)))
        }
        _ => Ok(Some(file.clone())),
    }
}

fn read_code(args: &Args, file: Option<&Path>) -> Result<Vec<u8>> {
    match (&args.code, &args.program) {
        (Some(code), _) => Ok(code.clone().into_bytes()),
        (None, None) if io::stdin().is_terminal() => {
            bail!("give a file, -c CODE, or - to read standard input")
        }
        (None, _) => read_program(file.unwrap_or("-".as_ref())),
    }
}

/// Looks for every language's program, which a job that runs is spared, so that the message lists them all.
fn why_no_language(config: &Config, language: &str) -> anyhow::Error {
    match Runtimes::find(&Sources { only: None, ..config.runtime_sources() }) {
        Ok(all) => match all.get(language) {
            Ok(_) => anyhow::anyhow!("{} cannot be used; `cordon doctor` says why", shown(language)),
            Err(problem) => problem.into(),
        },
        Err(error) => error,
    }
}

fn run(config: Config, mut job: Job, args: &Args) -> Result<JobResult> {
    let language = job.language.clone();
    let ran = without_daemon(config, async |runner| {
        check_environment(&runner, &job)?;
        if job.environment.is_none() && runner.settings().runtimes.get(&job.language).is_err() {
            return Ok(None);
        }
        runner.check(&mut job).map_err(blame_flags)?;
        let watcher = Arc::new(Terminal { pass_output: !args.json });
        let control = Control { id: random_hex(16), watcher: Some(watcher), ..Control::default() };
        Ok(Some(runner.run(&job, &control).await?))
    })?;
    match ran {
        Some(result) => Ok(result),
        None => Err(why_no_language(&args.job.config()?, &language)),
    }
}

/// Copies this process's streams to and from the job, which never gets the terminal itself.
struct Terminal {
    pass_output: bool,
}

impl Watcher for Terminal {
    fn started(&self, stdin: OwnedFd) -> Option<OwnedFd> {
        let mut job_stdin = File::from(stdin);
        // Never joined: it may wait for input long after the job has ended.
        std::thread::spawn(move || for_each_piece(|piece| job_stdin.write_all(piece).is_ok()));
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
    note_denied(&result.isolation.policy, &result.denied);
    // Like a shell, say nothing when the job ended because its reader closed the pipe.
    if let Some(message) = &result.message
        && result.signal.as_deref() != Some("SIGPIPE")
    {
        note(with_flags(message));
    }
}

fn exit_code(result: &JobResult) -> u8 {
    match (result.status, result.exit_code, result.signal.as_deref().and_then(signal_number)) {
        (Status::Timeout, ..) => TIMED_OUT,
        (Status::CompileError, ..) => 1,
        (Status::Ok | Status::Error, Some(code), _) => code as u8,
        (_, _, Some(number)) => ended_by(number),
        // The job exceeded a limit but exited before it could be killed. Report it as if it had been.
        _ => ended_by(libc::SIGKILL),
    }
}
