//! Sends finished spans to an OpenTelemetry collector, over OTLP/HTTP.

mod exporter;
mod otlp;

pub use exporter::SpanExporter;
