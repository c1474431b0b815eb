//! W3C Trace Context: the `traceparent` and `tracestate` headers.

use crate::job::random_hex;
use hyper::HeaderMap;
use serde::{Deserialize, Serialize};

const TRACEPARENT: &str = "traceparent";
const TRACESTATE: &str = "tracestate";
const SAMPLED_FLAG: u8 = 1;
const MAX_STATE_MEMBERS: usize = 32;
/// The least that the standard asks a service to pass on.
const MAX_STATE_BYTES: usize = 512;

/// Identifies one span to its children, here or in another service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SpanContext {
    /// 32 hex digits.
    pub trace_id: String,
    /// 16 hex digits.
    pub span_id: String,
    /// Whether the trace's spans are recorded.
    pub is_sampled: bool,
    /// Other vendors' entries, as in `tracestate`. It may be empty.
    pub state: String,
}

impl SpanContext {
    /// The first span of a new trace, which is sampled with the probability `sample_ratio`.
    pub fn new_trace(sample_ratio: f64) -> Self {
        let trace_id = random_hex(16);
        let draw = u32::from_str_radix(&trace_id[24..], 16).expect("it is 8 hex digits");
        let is_sampled = f64::from(draw) < sample_ratio * 2_f64.powi(32);
        Self { trace_id, span_id: random_hex(8), is_sampled, state: String::new() }
    }

    pub fn new_child(&self) -> Self {
        Self { span_id: random_hex(8), ..self.clone() }
    }

    /// The caller's span. `None` unless there is exactly one `traceparent`, and it is valid.
    pub fn read_from(headers: &HeaderMap) -> Option<Self> {
        let mut values = headers.get_all(TRACEPARENT).iter();
        let (Some(value), None) = (values.next(), values.next()) else { return None };
        let fields: Vec<_> = value.to_str().ok()?.split('-').collect();
        let [version, trace_id, span_id, flags, later_fields @ ..] = fields.as_slice() else { return None };
        // A later version may add fields, and must keep the meaning of these four.
        if !is_hex(version, 2) || *version == "ff" || (*version == "00" && !later_fields.is_empty()) {
            return None;
        }
        if !is_id(trace_id, 32) || !is_id(span_id, 16) || !is_hex(flags, 2) {
            return None;
        }
        Some(Self {
            trace_id: (*trace_id).to_owned(),
            span_id: (*span_id).to_owned(),
            is_sampled: u8::from_str_radix(flags, 16).ok()? & SAMPLED_FLAG != 0,
            state: read_state(headers).unwrap_or_default(),
        })
    }

    pub(super) fn write_to(&self, headers: &mut HeaderMap) {
        let flags = if self.is_sampled { SAMPLED_FLAG } else { 0 };
        if let Ok(parent) = format!("00-{}-{}-{flags:02x}", self.trace_id, self.span_id).parse() {
            headers.insert(TRACEPARENT, parent);
        }
        headers.remove(TRACESTATE);
        if !self.state.is_empty()
            && let Ok(state) = self.state.parse()
        {
            headers.insert(TRACESTATE, state);
        }
    }
}

fn is_hex(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn is_id(text: &str, digits: usize) -> bool {
    is_hex(text, digits) && text.bytes().any(|byte| byte != b'0')
}

/// Joins all `tracestate` headers, and leaves out the last members if there are too many. `None` if one is invalid.
fn read_state(headers: &HeaderMap) -> Option<String> {
    let mut members = Vec::new();
    for value in headers.get_all(TRACESTATE) {
        members.extend(value.to_str().ok()?.split(',').map(str::trim).filter(|member| !member.is_empty()));
    }
    if !members.iter().all(|member| is_state_member(member)) {
        return None;
    }
    members.truncate(MAX_STATE_MEMBERS);
    while members.join(",").len() > MAX_STATE_BYTES {
        members.pop();
    }
    Some(members.join(","))
}

fn is_state_member(member: &str) -> bool {
    let Some((key, value)) = member.split_once('=') else { return false };
    let is_letter_or_digit = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_key = key.len() <= 256
        && key.starts_with(is_letter_or_digit)
        && key.chars().all(|c| is_letter_or_digit(c) || "_-*/@".contains(c));
    is_key && (1..=256).contains(&value.len()) && !value.contains(['=', '\t'])
}
