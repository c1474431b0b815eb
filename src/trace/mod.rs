//! Ties work to the request that asked for it: the request's id, and its place in a distributed trace.
//!
//! This only records spans. `services::span_export` sends them to the collector.

mod context;
mod span;
mod w3c;

pub use context::{RequestContext, carry, current, propagate, within};
pub use span::{Attribute, Span, SpanKind, SpanRecord, collect};
pub use w3c::SpanContext;
