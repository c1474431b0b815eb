//! Log lines on stderr, as a message and `name=value` fields.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

const LEVEL_VARIABLE: &str = "CORDON_LOG";
const MAX_WAITING_LINES: usize = 10_000;
/// Lines are written in batches, so that a busy daemon does not wake a thread for each.
const BATCH_PAUSE: Duration = Duration::from_millis(10);

enum Message {
    Line(Vec<u8>),
    Flush(SyncSender<()>),
}

static BACKGROUND: OnceLock<SyncSender<Message>> = OnceLock::new();

pub fn start() {
    let setting = std::env::var_os(LEVEL_VARIABLE).unwrap_or_default();
    let setting = setting.to_string_lossy();
    let chosen = setting.trim().parse::<Level>().ok();
    let level = chosen.unwrap_or(Level::INFO);
    let format = Format { journal: std::env::var_os("JOURNAL_STREAM").is_some() };
    // rmcp would add several lines for each request, which quote the client.
    let targets = Targets::new().with_default(level).with_target("rmcp", Level::ERROR);
    let lines = tracing_subscriber::fmt().with_max_level(level).with_writer(|| Sink).event_format(format);
    lines.finish().with(targets).init();
    if chosen.is_none() && !setting.trim().is_empty() {
        tracing::warn!(
            "{LEVEL_VARIABLE}={setting:?} is no log level, so it is ignored; use error, warn, info or debug"
        );
    }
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

struct Format {
    /// journald adds the time, and takes the priority from a prefix.
    journal: bool,
}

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
        let priority = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        // One event is one line, whatever a message quotes.
        let text = text.replace(['\n', '\r'], " ");
        match self.journal {
            true => writeln!(line, "<{priority}>{text}"),
            false => writeln!(line, "{:.3} {level:5} {text}", jiff::Timestamp::now()),
        }
    }
}
