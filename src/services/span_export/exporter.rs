//! The task that posts batches of spans, one at a time. No request or job ever waits for it.

use super::otlp;
use crate::config::Tracing;
use crate::egress::{Client, Fault, Request};
use crate::layers::Metrics;
use crate::services::CurrentSnapshot;
use crate::tools::retry_after;
use crate::trace::{self, SpanRecord};
use hyper::Method;
use hyper::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc::Receiver;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

const BATCH_SPANS: usize = 512;
/// How long a batch that is not full waits for more spans.
const BATCH_PAUSE: Duration = Duration::from_millis(250);
const POST_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause before each retry of a batch, unless the collector asks for a longer one.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(30);
/// OTLP forbids a retry after any other status.
const RETRYABLE_STATUSES: [u16; 4] = [429, 502, 503, 504];
/// How long a stop waits for the last spans to be sent.
const LAST_EXPORT: Duration = Duration::from_secs(2);
/// Whose share of the gateway's sockets is used. No tenant's name has a control character.
const SOCKET_OWNER: &str = "\0tracing";

pub struct SpanExporter {
    stopping: CancellationToken,
    task: JoinHandle<()>,
}

impl SpanExporter {
    /// The task sleeps for as long as no span ends, so it can be started whether or not tracing is on.
    pub fn start(snapshot: Arc<CurrentSnapshot>, metrics: Arc<Metrics>, node_id: String) -> Self {
        let stopping = CancellationToken::new();
        let spans = trace::collect(metrics.spans_dropped.clone());
        let worker = Worker { snapshot, metrics, node_id, stopping: stopping.clone(), is_failing: false };
        Self { stopping, task: tokio::spawn(worker.run(spans)) }
    }

    /// Sends the spans that wait, if the collector takes them promptly.
    pub async fn finish(self) {
        self.stopping.cancel();
        let _ = timeout(LAST_EXPORT, self.task).await;
    }
}

struct Worker {
    snapshot: Arc<CurrentSnapshot>,
    metrics: Arc<Metrics>,
    node_id: String,
    stopping: CancellationToken,
    /// So that an outage is logged once, and not for each batch.
    is_failing: bool,
}

struct Failure {
    cause: String,
    /// The least time before a retry. `None` if there must be none.
    retry_after: Option<Duration>,
}

impl Worker {
    async fn run(mut self, mut spans: Receiver<SpanRecord>) {
        loop {
            let first = tokio::select! {
                biased;
                Some(first) = spans.recv() => first,
                () = self.stopping.cancelled() => return,
            };
            if spans.len() < BATCH_SPANS {
                self.stopping.run_until_cancelled(sleep(BATCH_PAUSE)).await;
            }
            let mut batch = vec![first];
            while batch.len() < BATCH_SPANS
                && let Ok(span) = spans.try_recv()
            {
                batch.push(span);
            }
            self.export(&batch).await;
        }
    }

    async fn export(&mut self, batch: &[SpanRecord]) {
        let snapshot = self.snapshot.get();
        // A reload may have turned tracing off.
        let Some(settings) = &snapshot.config.tracing else { return };
        let request = self.request(settings, &snapshot.collector_headers, batch);
        let count = batch.len() as u64;
        let (dropped, cause) = match self.post_with_retries(&request).await {
            Ok(0) => (0, None),
            Ok(rejected) => (rejected.min(count), Some("it rejected some; its own log says why".to_owned())),
            Err(failure) => (count, Some(failure.cause)),
        };
        match &cause {
            Some(cause) if !self.is_failing => {
                let collector = settings.endpoint.origin().ascii_serialization();
                tracing::warn!("spans for the collector at {collector} are being dropped: {cause}");
            }
            None if self.is_failing => tracing::info!("the collector takes spans again"),
            _ => {}
        }
        self.is_failing = cause.is_some();
        self.metrics.spans_exported.inc_by(count - dropped);
        self.metrics.spans_dropped.inc_by(dropped);
    }

    fn request(&self, settings: &Tracing, own_headers: &[(String, String)], batch: &[SpanRecord]) -> Request {
        let mut headers = HeaderMap::new();
        for (name, value) in own_headers {
            // The loader has checked both.
            if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), value.parse::<HeaderValue>()) {
                headers.append(name, value);
            }
        }
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        let body = otlp::encode_request(&settings.service_name, &self.node_id, batch);
        Request { method: Method::POST, url: settings.endpoint.clone(), headers, body: body.into() }
    }

    async fn post_with_retries(&self, request: &Request) -> Result<u64, Failure> {
        let mut outcome = post(request).await;
        for pause in RETRY_PAUSES {
            let Err(Failure { retry_after: Some(asked), .. }) = &outcome else { break };
            let pause = sleep(pause.max(*asked).min(LONGEST_RETRY_PAUSE));
            if self.stopping.run_until_cancelled(pause).await.is_none() {
                break;
            }
            outcome = post(request).await;
        }
        outcome
    }
}

/// Gives the number of spans that the collector rejected.
async fn post(request: &Request) -> Result<u64, Failure> {
    let client = Client::trusting(SOCKET_OWNER);
    let send = async { client.send(request, client.sockets().acquire(1).await).await };
    let no_answer = |why: &str| Failure {
        cause: format!("{why}; check that tracing.endpoint is its OTLP/HTTP port, usually 4318"),
        retry_after: Some(Duration::ZERO),
    };
    let response = match timeout(POST_TIMEOUT, send).await {
        Ok(Ok(response)) => response,
        Ok(Err(Fault::Unreachable(why) | Fault::Refused(why))) => return Err(no_answer(&why)),
        Ok(Err(Fault::TooLarge(_))) => return Err(no_answer("its answer is too large")),
        Err(_) => return Err(no_answer("it did not answer in time")),
    };
    if response.status.is_success() {
        return Ok(otlp::rejected_spans(&response.body));
    }
    let may_retry = RETRYABLE_STATUSES.contains(&response.status.as_u16());
    Err(Failure {
        cause: format!("it answered {}; check tracing.endpoint and tracing.headers_file", response.status),
        retry_after: if may_retry { Some(retry_after(&response).unwrap_or_default()) } else { None },
    })
}
