//! Spans, and the bounded queue in which finished ones wait to be exported.

use super::context::{RequestContext, current};
use super::w3c::SpanContext;
use prometheus_client::metrics::counter::Counter;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;
use tokio::sync::mpsc::{Receiver, Sender, channel};

const MAX_WAITING_SPANS: usize = 8192;

struct Queue {
    sender: Sender<SpanRecord>,
    dropped: Counter,
}

static QUEUE: OnceLock<Queue> = OnceLock::new();

/// Gives every span that ends from now on. `dropped` counts those for which the queue had no room. Call it once.
pub fn collect(dropped: Counter) -> Receiver<SpanRecord> {
    let (sender, receiver) = channel(MAX_WAITING_SPANS);
    QUEUE.get_or_init(|| Queue { sender, dropped });
    receiver
}

#[derive(Clone, Copy)]
pub enum SpanKind {
    Server,
    Internal,
}

pub enum Attribute {
    Text(String),
    Integer(i64),
}

pub struct SpanRecord {
    pub context: SpanContext,
    pub parent_id: Option<String>,
    pub name: String,
    pub kind: SpanKind,
    pub start: SystemTime,
    pub end: SystemTime,
    pub attributes: Vec<(&'static str, Attribute)>,
    pub has_failed: bool,
}

/// A span of a sampled trace. It ends when it is dropped, so work that is abandoned has its span too.
pub struct Span {
    pub name: String,
    pub start: SystemTime,
    /// For a span that is made after the fact.
    pub end: Option<SystemTime>,
    context: SpanContext,
    parent_id: Option<String>,
    kind: SpanKind,
    attributes: Vec<(&'static str, Attribute)>,
    has_failed: bool,
}

impl Span {
    pub fn new(name: &str, kind: SpanKind, context: SpanContext, parent_id: Option<String>) -> Self {
        Self {
            name: name.to_owned(),
            start: SystemTime::now(),
            end: None,
            context,
            parent_id,
            kind,
            attributes: Vec::new(),
            has_failed: false,
        }
    }

    /// A child of the current span. `None` unless the current request is sampled.
    pub fn child_of_current(name: &str) -> Option<Self> {
        match &current()?.span {
            Some(parent) if parent.is_sampled => Some(Self::child_of(parent, name)),
            _ => None,
        }
    }

    pub fn child(&self, name: &str) -> Self {
        Self::child_of(&self.context, name)
    }

    fn child_of(parent: &SpanContext, name: &str) -> Self {
        Self::new(name, SpanKind::Internal, parent.new_child(), Some(parent.span_id.clone()))
    }

    /// The current request's context, with this span as the parent of new ones.
    pub fn as_parent(&self) -> Option<Arc<RequestContext>> {
        let request_id = current()?.request_id.clone();
        Some(Arc::new(RequestContext { request_id, span: Some(self.context.clone()) }))
    }

    /// `value` leaves the host, so it must not be code, output, a key or a caller's free text.
    pub fn set_text(&mut self, key: &'static str, value: impl Into<String>) {
        self.attributes.push((key, Attribute::Text(value.into())));
    }

    pub fn set_integer(&mut self, key: &'static str, value: i64) {
        self.attributes.push((key, Attribute::Integer(value)));
    }

    /// `cause` is one of a fixed set of names.
    pub fn fail(&mut self, cause: impl Into<String>) {
        self.has_failed = true;
        self.set_text("error.type", cause);
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        let Some(queue) = QUEUE.get() else { return };
        let record = SpanRecord {
            context: self.context.clone(),
            parent_id: self.parent_id.take(),
            name: std::mem::take(&mut self.name),
            kind: self.kind,
            start: self.start,
            // The clock may have been set back.
            end: self.end.unwrap_or_else(SystemTime::now).max(self.start),
            attributes: std::mem::take(&mut self.attributes),
            has_failed: self.has_failed,
        };
        if queue.sender.try_send(record).is_err() {
            queue.dropped.inc();
        }
    }
}
