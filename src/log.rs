//! Log lines on stderr, as a message and `name=value` fields.

use std::io::{self, Write};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;
use wire::log::LogSettings;

const LEVEL_VARIABLE: &str = "CORDON_LOG";
const MAX_WAITING_LINES: usize = 10_000;
/// Lines are written in batches, so that a busy daemon does not wake a thread for each.
const BATCH_PAUSE: Duration = Duration::from_millis(10);

enum Message {
    Line(Vec<u8>),
    Flush(SyncSender<()>),
}

static BACKGROUND: OnceLock<SyncSender<Message>> = OnceLock::new();
/// In the loader: the warnings so far, which the gateway will log.
static KEPT: Mutex<Option<Vec<String>>> = Mutex::new(None);

/// The same in every process of the daemon.
pub fn settings() -> LogSettings {
    let chosen = level_setting().trim().parse().unwrap_or(Level::INFO);
    LogSettings { level: shared_level(chosen), for_journal: std::env::var_os("JOURNAL_STREAM").is_some() }
}

fn level_setting() -> String {
    std::env::var_os(LEVEL_VARIABLE).unwrap_or_default().to_string_lossy().into_owned()
}

fn shared_level(level: Level) -> wire::log::Level {
    match level {
        Level::ERROR => wire::log::Level::Error,
        Level::WARN => wire::log::Level::Warn,
        Level::INFO => wire::log::Level::Info,
        Level::DEBUG => wire::log::Level::Debug,
        Level::TRACE => wire::log::Level::Trace,
    }
}

pub fn start() {
    let level = level_setting().trim().parse().unwrap_or(Level::INFO);
    let format = Format(settings());
    // rmcp would add several lines for each request, which quote the client.
    let targets = Targets::new().with_default(level).with_target("rmcp", Level::ERROR);
    let lines = tracing_subscriber::fmt().with_max_level(level).with_writer(|| Sink).event_format(format);
    lines.finish().with(targets).init();
}

pub fn check_level() {
    let setting = level_setting();
    if !setting.trim().is_empty() && setting.trim().parse::<Level>().is_err() {
        tracing::warn!(
            "{LEVEL_VARIABLE}={setting:?} is no log level, so it is ignored; use error, warn, info or debug"
        );
    }
}

/// From now on nothing is written, so that a full stderr cannot hold up a reload. See [`take_kept`].
pub fn keep_for_gateway() {
    *KEPT.lock().expect("no holder panics") = Some(Vec::new());
}

/// The warnings since [`keep_for_gateway`].
pub fn take_kept() -> Vec<String> {
    KEPT.lock().expect("no holder panics").as_mut().map(std::mem::take).unwrap_or_default()
}

/// From now on a thread writes the lines, and they are dropped if stderr's reader has stopped, so that it
/// cannot stop the jobs too.
pub fn write_in_background() {
    let (sender, messages) = sync_channel(MAX_WAITING_LINES);
    std::thread::spawn(move || {
        while let Ok(first) = messages.recv() {
            for message in [first].into_iter().chain(messages.try_iter()) {
                match message {
                    Message::Line(line) => drop(io::stderr().write_all(&line)),
                    Message::Flush(done) => drop(done.try_send(())),
                }
            }
            std::thread::sleep(BATCH_PAUSE);
        }
    });
    BACKGROUND.get_or_init(|| sender);
}

/// Waits briefly for the lines so far to be written.
pub fn flush() {
    let (done, waiting) = sync_channel(1);
    if BACKGROUND.get().is_some_and(|sender| sender.try_send(Message::Flush(done)).is_ok()) {
        let _ = waiting.recv_timeout(Duration::from_secs(1));
    }
}

struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match BACKGROUND.get() {
            Some(sender) => drop(sender.try_send(Message::Line(line.to_vec()))),
            None => drop(io::stderr().write_all(line)),
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Format(LogSettings);

impl<S, N> FormatEvent<S, N> for Format
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        let level = *event.metadata().level();
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        if let Some(kept) = &mut *KEPT.lock().expect("no holder panics") {
            if level <= Level::WARN {
                kept.push(text);
            }
            return Ok(());
        }
        line.write_str(&self.0.line(shared_level(level), &text))
    }
}
