//! OTLP's JSON encoding. It is Protobuf's JSON mapping, but with ids in hex and enumerations as numbers.

use crate::trace::{Attribute, SpanKind, SpanRecord};
use serde_json::{Value, json};
use std::time::{SystemTime, UNIX_EPOCH};

const SPAN_KIND_INTERNAL: u8 = 1;
const SPAN_KIND_SERVER: u8 = 2;
const STATUS_CODE_ERROR: u8 = 2;

/// An `ExportTraceServiceRequest`. `instance_id` tells this daemon from others of the same service.
pub fn encode_request(service_name: &str, instance_id: &str, spans: &[SpanRecord]) -> Vec<u8> {
    let version = env!("CARGO_PKG_VERSION");
    let resource =
        [("service.name", service_name), ("service.version", version), ("service.instance.id", instance_id)]
            .map(|(key, value)| key_value(key, &Attribute::Text(value.to_owned())));
    let spans: Vec<_> = spans.iter().map(encode_span).collect();
    let scope_spans = json!({ "scope": { "name": "cordon", "version": version }, "spans": spans });
    let resource_spans = json!({ "resource": { "attributes": resource }, "scopeSpans": [scope_spans] });
    json!({ "resourceSpans": [resource_spans] }).to_string().into_bytes()
}

/// How many spans an `ExportTraceServiceResponse` says that the collector rejected.
pub fn rejected_spans(response: &[u8]) -> u64 {
    let response: Value = serde_json::from_slice(response).unwrap_or_default();
    match &response["partialSuccess"]["rejectedSpans"] {
        Value::String(digits) => digits.parse().unwrap_or(0),
        other => other.as_u64().unwrap_or(0),
    }
}

fn encode_span(span: &SpanRecord) -> Value {
    let kind = match span.kind {
        SpanKind::Internal => SPAN_KIND_INTERNAL,
        SpanKind::Server => SPAN_KIND_SERVER,
    };
    let attributes: Vec<_> = span.attributes.iter().map(|(key, value)| key_value(key, value)).collect();
    let mut encoded = json!({
        "traceId": span.context.trace_id,
        "spanId": span.context.span_id,
        "name": span.name,
        "kind": kind,
        "startTimeUnixNano": unix_nanos(span.start),
        "endTimeUnixNano": unix_nanos(span.end),
        "attributes": attributes,
    });
    if let Some(parent_id) = &span.parent_id {
        encoded["parentSpanId"] = json!(parent_id);
    }
    if !span.context.state.is_empty() {
        encoded["traceState"] = json!(span.context.state);
    }
    if span.has_failed {
        encoded["status"] = json!({ "code": STATUS_CODE_ERROR });
    }
    encoded
}

/// 64-bit integers are written as strings, here and in times.
fn key_value(key: &str, value: &Attribute) -> Value {
    match value {
        Attribute::Text(text) => json!({ "key": key, "value": { "stringValue": text } }),
        Attribute::Integer(number) => json!({ "key": key, "value": { "intValue": number.to_string() } }),
    }
}

fn unix_nanos(time: SystemTime) -> String {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos().to_string()
}
