//! A submission as JSON: the members that `fields` selects, as text or in base64.

use super::errors::bad_request;
use super::status::{Outcome, describe};
use super::submitted::Submitted;
use crate::job::{Problem, decode_base64};
use crate::services::job_queue::NotedJob;
use crate::services::json::shortened;
use crate::store::Micros;
use base64::{Engine, engine::general_purpose::STANDARD};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

const DEFAULT_FIELDS: &str = "stdout time memory stderr token compile_output message status";
const OTHER_RESULT_FIELDS: &str = "status_id exit_code exit_signal wall_time finished_at";
/// The official client fails on any member that it does not know, so these are exactly those of Judge0 1.13.1.
const REQUEST_FIELDS: &str = "source_code language_id language stdin expected_output additional_files created_at \
    compiler_options command_line_arguments number_of_runs cpu_time_limit cpu_extra_time wall_time_limit \
    memory_limit stack_limit max_processes_and_or_threads max_file_size enable_per_process_and_thread_time_limit \
    enable_per_process_and_thread_memory_limit redirect_stderr_to_stdout enable_network callback_url";
/// Ruby's base64 has lines of 60 characters.
const BYTES_IN_A_LINE: usize = 45;

#[derive(Deserialize, JsonSchema)]
pub struct ViewQuery {
    /// `true`, for text in base64 both ways.
    base64_encoded: Option<String>,
    /// Names with commas between them, or `*`.
    fields: Option<String>,
    /// `true`, to answer a new submission when it has finished.
    wait: Option<String>,
}

impl ViewQuery {
    pub fn is_base64(&self) -> bool {
        is_true(self.base64_encoded.as_deref())
    }

    pub fn waits(&self) -> bool {
        is_true(self.wait.as_deref())
    }

    pub fn view(&self) -> Result<View, Problem> {
        let known = || {
            [DEFAULT_FIELDS, OTHER_RESULT_FIELDS, REQUEST_FIELDS].into_iter().flat_map(str::split_whitespace)
        };
        let mut asked: Vec<_> =
            self.fields.as_deref().unwrap_or_default().split(',').map(str::trim).collect();
        asked.retain(|name| !name.is_empty());
        let mut unknown = asked.clone();
        unknown.retain(|name| *name != "*" && !known().any(|field| field == *name));
        if !unknown.is_empty() {
            return Err(bad_request(format!("invalid fields: [{}]", shortened(&unknown.join(", ")))));
        }
        if asked.is_empty() {
            asked.extend(DEFAULT_FIELDS.split_whitespace());
        }
        let fields = known().filter(|field| asked.contains(field) || asked.contains(&"*")).collect();
        Ok(View { fields, is_base64: self.is_base64() })
    }
}

/// Python's HTTP clients write a boolean as `True`.
fn is_true(value: Option<&str>) -> bool {
    value.is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

#[derive(Clone)]
pub struct View {
    fields: Vec<&'static str>,
    pub is_base64: bool,
}

impl View {
    pub fn echoes_request(&self) -> bool {
        REQUEST_FIELDS.split_whitespace().any(|field| self.fields.contains(&field))
    }

    pub fn of(&self, token: &str, job: &NotedJob) -> Result<Value, Problem> {
        match job {
            NotedJob::Finished { note, result, finished_at } => {
                self.finished(token, note, result, Some(*finished_at))
            }
            NotedJob::Unfinished { is_running, note } => {
                let submitted = Option::<Submitted>::deserialize(note).map_err(Problem::fault)?;
                self.members(token, submitted.as_ref(), &Outcome::unfinished(*is_running), None)
            }
        }
    }

    fn finished(
        &self,
        token: &str,
        note: &Value,
        result: &[u8],
        at: Option<Micros>,
    ) -> Result<Value, Problem> {
        let submitted = Submitted::deserialize(note).map_err(Problem::fault)?;
        let outcome = Outcome::of(result, submitted.limits.cpu_time_limit)?;
        self.members(token, Some(&submitted), &outcome, at)
    }

    fn members(
        &self,
        token: &str,
        submitted: Option<&Submitted>,
        outcome: &Outcome,
        finished_at: Option<Micros>,
    ) -> Result<Value, Problem> {
        let seconds = |ms: Option<f64>| json!(ms.map(|ms| format!("{:.3}", ms / 1000.0)));
        let mut members = Map::new();
        for &field in &self.fields {
            let value = match field {
                "token" => json!(token),
                "status" => describe(outcome.status as usize),
                "status_id" => json!(outcome.status as usize),
                "stdout" => self.output(&outcome.stdout)?,
                "stderr" => self.output(&outcome.stderr)?,
                "compile_output" => self.output(&outcome.compile_output)?,
                "message" => self.output(outcome.message.as_bytes())?,
                "time" => seconds(outcome.cpu_ms),
                "wall_time" => seconds(outcome.wall_ms),
                "memory" => json!(outcome.memory_bytes.map(|bytes| bytes / 1024)),
                "exit_code" => json!(outcome.exit_code),
                "exit_signal" => json!(outcome.exit_signal),
                "finished_at" => json!(finished_at.map(date)),
                _ => match submitted {
                    Some(submitted) => self.echo(field, submitted)?,
                    None => Value::Null,
                },
            };
            members.insert(field.to_owned(), value);
        }
        Ok(members.into())
    }

    fn echo(&self, field: &str, submitted: &Submitted) -> Result<Value, Problem> {
        let Submitted { limits, .. } = submitted;
        let input = |encoded: &Option<String>| match encoded {
            Some(encoded) => self.text(&decode_base64(encoded).map_err(Problem::fault)?),
            None => Ok(Value::Null),
        };
        // Rails writes a decimal as a string, such as "5.0".
        let decimal = |number: f64| json!(format!("{number:?}"));
        Ok(match field {
            "source_code" => input(&submitted.source_code)?,
            "stdin" => input(&submitted.stdin)?,
            "expected_output" => input(&submitted.expected_output)?,
            "additional_files" => json!(submitted.additional_files),
            "language_id" => json!(submitted.language_id),
            "language" => json!({ "id": submitted.language_id, "name": submitted.language_name }),
            "created_at" => json!(date(submitted.created_at)),
            "compiler_options" => json!(submitted.compiler_options),
            "command_line_arguments" => json!(submitted.command_line_arguments),
            "redirect_stderr_to_stdout" => json!(submitted.redirect_stderr_to_stdout),
            "enable_network" => json!(submitted.enable_network),
            "callback_url" => json!(submitted.callback_url),
            "cpu_time_limit" => decimal(limits.cpu_time_limit),
            "cpu_extra_time" => decimal(limits.cpu_extra_time),
            "wall_time_limit" => decimal(limits.wall_time_limit),
            "memory_limit" => json!(limits.memory_limit),
            "stack_limit" => json!(limits.stack_limit),
            "max_processes_and_or_threads" => json!(limits.max_processes_and_or_threads),
            "max_file_size" => json!(limits.max_file_size),
            "number_of_runs" => json!(limits.number_of_runs),
            // Whatever was asked, limits hold for all of a job's processes together.
            "enable_per_process_and_thread_time_limit" | "enable_per_process_and_thread_memory_limit" => {
                json!(false)
            }
            _ => Value::Null,
        })
    }

    fn output(&self, bytes: &[u8]) -> Result<Value, Problem> {
        if bytes.is_empty() { Ok(Value::Null) } else { self.text(bytes) }
    }

    fn text(&self, bytes: &[u8]) -> Result<Value, Problem> {
        if self.is_base64 {
            let mut lines = String::new();
            for line in bytes.chunks(BYTES_IN_A_LINE) {
                STANDARD.encode_string(line, &mut lines);
                lines.push('\n');
            }
            return Ok(lines.into());
        }
        match str::from_utf8(bytes) {
            Ok(text) => Ok(text.into()),
            Err(_) => Err(bad_request(
                "some attributes for this submission cannot be converted to UTF-8, use base64_encoded=true query \
                 parameter",
            )),
        }
    }
}

/// Always with milliseconds, which the official client needs.
fn date(time: Micros) -> String {
    format!("{:.3}", jiff::Timestamp::from_microsecond(time).unwrap_or_default())
}

/// The default fields, in base64.
pub fn callback_body(token: &str, note: &Value, result: &[u8]) -> Result<Vec<u8>, Problem> {
    let view = View { fields: DEFAULT_FIELDS.split_whitespace().collect(), is_base64: true };
    Ok(view.finished(token, note, result, None)?.to_string().into_bytes())
}
