//! The JSON lines of an execution's reply.

use crate::job::{Displayed, JobResult, Problem, RunError, SessionRun, Status};
use crate::layers::Unsent;
use axum::body::Bytes;
use serde_json::{Value, json};
use std::fmt::Write;

/// The member of a `result` for each media type. Other types go in `extra`.
const MEMBERS: [(&str, &str); 11] = [
    ("text/plain", "text"),
    ("text/html", "html"),
    ("text/markdown", "markdown"),
    ("text/latex", "latex"),
    ("image/svg+xml", "svg"),
    ("image/png", "png"),
    ("image/jpeg", "jpeg"),
    ("application/pdf", "pdf"),
    ("application/json", "json"),
    ("application/javascript", "javascript"),
    ("application/vnd.cordon.table+json", "data"),
];

/// A run's result, and how many runs its context's interpreter had had before it and after it.
pub struct Finished {
    pub result: JobResult,
    /// Counts the result against its tenant until the client has read it.
    pub _unsent: Unsent,
    pub runs_before: u64,
    /// 0 if the run ended the interpreter.
    pub runs_after: u64,
}

#[derive(Default)]
pub struct Lines(String);

impl Lines {
    /// In ASCII, since the JavaScript SDK decodes each chunk of the body alone.
    fn add(&mut self, line: Value) {
        for character in line.to_string().chars() {
            if character.is_ascii() {
                self.0.push(character);
                continue;
            }
            for unit in character.encode_utf16(&mut [0; 2]) {
                let _ = write!(self.0, "\\u{unit:04x}");
            }
        }
        self.0.push('\n');
    }

    pub fn add_output(&mut self, stream: &str, text: &str) {
        if !text.is_empty() {
            let timestamp = format!("{:.6}", jiff::Timestamp::now());
            self.add(json!({ "type": stream, "text": text, "timestamp": timestamp }));
        }
    }

    pub fn or_keepalive(mut self) -> Bytes {
        if self.0.is_empty() {
            self.add(json!({ "type": "keepalive" }));
        }
        self.0.into()
    }

    pub fn end_with(mut self, outcome: Result<Finished, Problem>) -> Bytes {
        match outcome {
            Ok(finished) => self.add_finished(finished),
            Err(problem) => self.add_error(own_error(&format!("{:?}", problem.code), problem.detail)),
        }
        self.add(json!({ "type": "end_of_execution" }));
        self.0.into()
    }

    fn add_finished(&mut self, Finished { mut result, runs_before, runs_after, .. }: Finished) {
        let SessionRun { outputs, value_output, error, state_lost, .. } =
            result.session.take().unwrap_or_default();
        let count = if runs_after == 0 { runs_before + 1 } else { runs_after };
        self.add(json!({ "type": "number_of_executions", "execution_count": count }));
        for (index, forms) in outputs.into_iter().enumerate() {
            self.add(result_line(forms, value_output == Some(index)));
        }
        // A pause before a context's first run is a loss to the session, yet it cost the context nothing.
        let lost_variables = state_lost && (runs_before > 0 || runs_after == 0);
        match error_of(&result, error, lost_variables) {
            Some(error) => self.add_error(error),
            None => {
                if let Some(message) = &result.message {
                    self.add_output("stderr", &format!("{message}\n"));
                }
            }
        }
    }

    fn add_error(&mut self, RunError { name, value, traceback }: RunError) {
        self.add(json!({ "type": "error", "name": name, "value": value, "traceback": traceback }));
    }
}

fn result_line(mut forms: Displayed, is_main: bool) -> Value {
    let mut line = json!({ "type": "result", "is_main_result": is_main });
    for (media_type, member) in MEMBERS {
        if let Some(form) = forms.remove(media_type) {
            line[member] = form;
        }
    }
    if let Some(text) = line["text"].as_str().and_then(inside_quotes) {
        line["text"] = text.to_owned().into();
    }
    line["extra"] = Value::Object(forms.into_iter().collect());
    line
}

/// E2B shows a string without the quotes of its `repr`.
fn inside_quotes(text: &str) -> Option<&str> {
    ['\'', '"'].into_iter().find_map(|quote| text.strip_prefix(quote)?.strip_suffix(quote))
}

/// An execution has one error at most. A limit comes first, since it causes the `KeyboardInterrupt` that the code sees.
fn error_of(result: &JobResult, raised: Option<RunError>, lost_variables: bool) -> Option<RunError> {
    let message = result.message.clone().unwrap_or_default();
    let is_own_ending = matches!(result.status, Status::Ok | Status::Error);
    match raised {
        Some(RunError { traceback, .. }) if !is_own_ending => {
            let error = own_error(&format!("{:?}", result.status), message);
            Some(RunError { traceback: traceback + &error.traceback, ..error })
        }
        None if !is_own_ending => Some(own_error(&format!("{:?}", result.status), message)),
        Some(error) => Some(RunError { traceback: error.traceback + &message, ..error }),
        None if lost_variables => Some(own_error("StateLost", message)),
        None if result.status == Status::Error => {
            let code = result.exit_code.map(|code| code.to_string()).unwrap_or_default();
            let error = own_error("ExitCode", code);
            Some(RunError { traceback: error.traceback + &message, ..error })
        }
        None => None,
    }
}

/// An error that the code did not raise. Some frameworks show a model only the traceback, so that repeats it.
fn own_error(name: &str, value: String) -> RunError {
    RunError { traceback: format!("{name}: {value}\n"), name: name.to_owned(), value }
}
