//! Log lines on stderr, as a message and `name=value` fields, or as JSON.

mod json;

use crate::document::escape_for_terminal;
use json::JsonLine;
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
const FORMAT_VARIABLE: &str = "CORDON_LOG_FORMAT";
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
    LogSettings {
        level: shared_level(chosen_level()),
        for_journal: std::env::var_os("JOURNAL_STREAM").is_some(),
        is_json: variable(FORMAT_VARIABLE).eq_ignore_ascii_case("json"),
    }
}

fn chosen_level() -> Level {
    variable(LEVEL_VARIABLE).parse().unwrap_or(Level::INFO)
}

fn variable(name: &str) -> String {
    std::env::var_os(name).unwrap_or_default().to_string_lossy().trim().to_owned()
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
    let level = chosen_level();
    let format = Format(settings());
    // rmcp would add several lines for each request, which quote the client.
    let targets = Targets::new().with_default(level).with_target("rmcp", Level::ERROR);
    let lines = tracing_subscriber::fmt().with_max_level(level).with_writer(|| Sink).event_format(format);
    lines.finish().with(targets).init();
    if settings().is_json {
        std::panic::set_hook(Box::new(|panic| write_json_error(panic.to_string())));
    }
}

/// Writes at once and whatever the level, for a process that is about to end.
pub fn write_json_error(message: String) {
    let line = JsonLine { message, fields: Vec::new() }.finish(wire::log::Level::Error);
    let _ = io::stderr().write_all(line.as_bytes());
}

pub fn check_variables() {
    let level = variable(LEVEL_VARIABLE);
    if !level.is_empty() && level.parse::<Level>().is_err() {
        tracing::warn!(
            "{LEVEL_VARIABLE}={level:?} is no log level, so it is ignored; use error, warn, info or debug. \
             For JSON, set {FORMAT_VARIABLE}=json"
        );
    }
    let format = variable(FORMAT_VARIABLE);
    if !["", "text", "json"].contains(&format.to_ascii_lowercase().as_str()) {
        tracing::warn!("{FORMAT_VARIABLE}={format:?} is no log format, so it is ignored; use text or json");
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
        if let Some(kept) = &mut *KEPT.lock().expect("no holder panics") {
            if level <= Level::WARN {
                context.format_fields(Writer::new(&mut text), event)?;
                kept.push(text);
            }
            return Ok(());
        }
        if self.0.is_json {
            let mut json = JsonLine::default();
            event.record(&mut json);
            json.fields.extend(request_fields().into_iter().map(|(name, id)| (name, id.into())));
            return line.write_str(&json.finish(shared_level(level)));
        }
        context.format_fields(Writer::new(&mut text), event)?;
        for (name, id) in request_fields() {
            text += &format!(" {name}={id}");
        }
        // `line` deals with ASCII's control characters. Others can reorder or hide what a terminal shows.
        if !text.is_ascii() {
            text = escape_for_terminal(&text.replace('\n', " "));
        }
        line.write_str(&self.0.line(shared_level(level), &text))
    }
}

/// The ids of the request that the current task works for, and of its trace.
fn request_fields() -> Vec<(&'static str, String)> {
    let Some(context) = crate::trace::current() else { return Vec::new() };
    let mut fields = vec![("request_id", context.request_id.clone())];
    if let Some(span) = &context.span {
        fields.push(("trace_id", span.trace_id.clone()));
    }
    fields
}
