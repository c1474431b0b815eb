//! `cordon sessions exec`

use super::id;
use crate::cli::client::{Call, Daemon, Refusal, status_of, text_of};
use crate::cli::http::Body;
use crate::cli::input::for_each_piece;
use crate::cli::job_args::{SANDBOX_FAULT, TIMED_OUT, ended_by, parse_pair};
use crate::cli::output::note;
use crate::config::units;
use crate::job::{MIB, decode_base64};
use crate::runner::signal_number;
use anyhow::{Context, Result, bail};
use hyper::{Method, StatusCode};
use nix::sys::signal::{SigSet, Signal};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::Arc;
use std::time::Duration;

/// An event holds 64 KiB of output, which JSON can make eight times as long.
const MAX_LINE_BYTES: u64 = 4 * MIB;
/// The longest that input waits for a rate limit.
const LONGEST_RETRY_WAIT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(
    after_help = "Exits with the command's code, 128+n if signal n ended it, 124 on a timeout, 125 if it could \
                        not be run or followed."
)]
pub struct Args {
    /// The session
    #[arg(value_parser = id::parse)]
    id: String,
    /// The folder to start in [default: /work]
    #[arg(long, value_name = "DIR")]
    cwd: Option<String>,
    /// A variable for the command
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    env: Vec<(String, String)>,
    /// Kill it after this long [default: no limit]
    #[arg(long, value_name = "DURATION", value_parser = units::milliseconds)]
    timeout: Option<u64>,
    /// The program and its arguments. No shell reads them
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<String>,
}

struct Process {
    daemon: Daemon,
    session: String,
    pid: String,
}

pub fn main(daemon: Daemon, args: Args) -> Result<u8> {
    let request = json!({
        "argv": args.command,
        "cwd": args.cwd,
        "env": BTreeMap::from_iter(args.env),
        "timeout_ms": args.timeout,
        "stdin": true,
        "expects_follower": true,
    });
    // Before any thread starts, since each inherits the mask. The signals then wait for `pass_signals`.
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    let (started_sender, started) = std::sync::mpsc::channel();
    // Neither thread is joined: each may wait long after the command has ended.
    std::thread::spawn(move || pass_signals(signals, &started));
    let pid = daemon.post(&["sessions", &args.id, "processes"], &request)?["pid"].to_string();
    let process = Arc::new(Process { daemon, session: args.id, pid });
    let _ = started_sender.send(process.clone());
    let for_input = process.clone();
    std::thread::spawn(move || for_input.pass_input());
    process.pass_output()
}

/// The first signal goes to the process, if that has started. Any other ends this one.
fn pass_signals(signals: SigSet, started: &std::sync::mpsc::Receiver<Arc<Process>>) {
    while let Ok(signal) = signals.wait() {
        let Ok(process) = started.try_recv() else { std::process::exit(ended_by(signal as i32).into()) };
        std::thread::spawn(move || process.signal(signal));
    }
}

impl Process {
    fn path<'a>(&'a self, last: &'a str) -> [&'a str; 5] {
        ["sessions", &self.session, "processes", &self.pid, last]
    }

    /// It may have exited already, so a refusal means nothing.
    fn signal(&self, signal: Signal) {
        let body = json!({ "signal": signal.as_str() }).to_string();
        let path = self.path("signal");
        let _ =
            self.daemon.send(Call { body: Body::Bytes(body.as_bytes()), ..Call::new(Method::POST, &path) });
    }

    fn pass_input(&self) {
        let mut written = Ok(());
        for_each_piece(|piece| {
            written = self.write(piece, "false");
            written.is_ok()
        });
        let Err(error) = written.and_then(|()| self.write(&[], "true")) else { return };
        // With these, it has exited or closed its input, which its output shows.
        if !matches!(status_of(&error), Some(StatusCode::CONFLICT | StatusCode::NOT_FOUND)) {
            note(format_args!("cannot pass on the input, so the command is killed: {error:#}"));
            self.signal(Signal::SIGKILL);
            std::process::exit(SANDBOX_FAULT.into());
        }
    }

    fn write(&self, bytes: &[u8], close: &str) -> Result<()> {
        let (path, query) = (self.path("stdin"), [("close", close)]);
        loop {
            let call = Call {
                query: &query,
                body: Body::Bytes(bytes),
                is_upload: true,
                ..Call::new(Method::POST, &path)
            };
            let Err(error) = self.daemon.send(call) else { return Ok(()) };
            let is_rate_limited = status_of(&error) == Some(StatusCode::TOO_MANY_REQUESTS);
            match error.downcast_ref::<Refusal>().and_then(|refusal| refusal.retry_after) {
                Some(wait) if is_rate_limited && wait <= LONGEST_RETRY_WAIT => std::thread::sleep(wait),
                _ => return Err(error),
            }
        }
    }

    /// Gives the exit code.
    fn pass_output(&self) -> Result<u8> {
        let mut events = BufReader::new(self.daemon.send(Call::new(Method::GET, &self.path("events")))?);
        loop {
            let (name, data) =
                next_event(&mut events).context("lost the command's output; it may still run")?;
            let written = match name.as_str() {
                "stdout" => io::stdout().write_all(&bytes_of(&data)?).and_then(|()| io::stdout().flush()),
                "stderr" => io::stderr().write_all(&bytes_of(&data)?),
                "dropped" => {
                    let (bytes, stream) = (text_of(&data["bytes"]), text_of(&data["stream"]));
                    note(format_args!("{bytes} bytes of {stream} were dropped here."));
                    Ok(())
                }
                "exit" => return Ok(exit_code(&data)),
                "error" => bail!("{}", text_of(&data["detail"])),
                _ => Ok(()),
            };
            if let Err(error) = written {
                self.signal(Signal::SIGPIPE);
                if error.kind() == io::ErrorKind::BrokenPipe {
                    return Ok(ended_by(libc::SIGPIPE));
                }
                return Err(error).context("cannot write the command's output");
            }
        }
    }
}

/// A server-sent event's name and data. The daemon writes the data last, and on one line.
fn next_event(events: &mut impl BufRead) -> Result<(String, Value)> {
    let mut name = String::new();
    loop {
        let mut line = String::new();
        if events.by_ref().take(MAX_LINE_BYTES).read_line(&mut line)? == 0 {
            bail!("the daemon closed the connection");
        }
        match line.split_once(':') {
            Some(("event", value)) => value.trim().clone_into(&mut name),
            Some(("data", value)) => return Ok((name, serde_json::from_str(value)?)),
            _ => {}
        }
    }
}

fn bytes_of(output: &Value) -> Result<Vec<u8>> {
    match output["text_base64"].as_str() {
        Some(encoded) => decode_base64(encoded).map_err(anyhow::Error::msg),
        None => Ok(output["text"].as_str().unwrap_or_default().into()),
    }
}

fn exit_code(process: &Value) -> u8 {
    if process["timed_out"] == true {
        note("The command was killed at its --timeout.");
        return TIMED_OUT;
    }
    match process["exit_code"].as_i64() {
        Some(code) => code as u8,
        None => ended_by(process["signal"].as_str().and_then(signal_number).unwrap_or(libc::SIGKILL)),
    }
}
