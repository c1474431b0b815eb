//! What a queue holds for one job: its request as a line of JSON, then a line of [`Extras`] if it has any.
//!
//! A daemon that does not know of extras finds such a payload malformed, and so never runs the job without them.

use super::provenance::Provenance;
use crate::job::{Problem, RunRequest, WorkPath, decode_base64};
use crate::layers::{Caller, Submission};
use crate::services::Jobs;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// What a protocol can ask of a queued job, beyond what a native request can.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Extras {
    pub save_as: Option<WorkPath>,
    /// In place of the request's code, when that is not UTF-8.
    pub code_base64: Option<String>,
    pub build_script: Option<WorkPath>,
    pub merges_stderr: bool,
    /// How many times to run it, if more than once.
    pub runs: Option<u64>,
    /// Where to send the result.
    pub callback_url: Option<String>,
    /// Anything that the protocol wants back. It is kept for as long as the result is.
    pub note: Option<Value>,
}

impl Extras {
    /// As [`Jobs::prepare`], for a request with these extras.
    pub fn prepare(&self, jobs: &Jobs, caller: Caller, request: RunRequest) -> Result<Submission, Problem> {
        let mut submission = jobs.prepare(caller, RunRequest { save_as: self.save_as.clone(), ..request })?;
        if let Some(encoded) = &self.code_base64 {
            submission.job.code = decode_base64(encoded).map_err(|why| Problem::invalid("code", why))?;
        }
        submission.job.merges_stderr = self.merges_stderr;
        if self.build_script.is_some() {
            submission.job.build_script.clone_from(&self.build_script);
            jobs.check_allowed(&submission.admission.caller, &submission.job)?;
        }
        if let Some(runs) = self.runs {
            submission.repeat(runs);
        }
        Ok(submission)
    }
}

pub fn encode(request: &RunRequest, extras: &Extras, provenance: &Provenance) -> Result<Vec<u8>, Problem> {
    let mut payload = serde_json::to_vec(request).map_err(Problem::fault)?;
    provenance.append_to(&mut payload).map_err(Problem::fault)?;
    if *extras != Extras::default() {
        payload.push(b'\n');
        serde_json::to_writer(&mut payload, extras).map_err(Problem::fault)?;
    }
    Ok(payload)
}

/// The request's JSON.
pub(super) fn request_in(payload: &[u8]) -> &[u8] {
    payload.split(|byte| *byte == b'\n').next().unwrap_or_default()
}

pub(super) fn provenance_in(payload: &[u8]) -> Provenance {
    Provenance::after(request_in(payload))
}

pub(super) fn extras_in(payload: &[u8]) -> Result<Extras, Problem> {
    let rest = &payload[request_in(payload).len()..];
    if rest.is_empty() {
        return Ok(Extras::default());
    }
    serde_json::from_slice(rest).map_err(|_| {
        Problem::invalid("job", "a newer cordon queued it, and this one cannot read it; upgrade every node")
    })
}
