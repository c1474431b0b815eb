//! Counts and logs each job. Every label is one of a fixed set, never a caller's text.

use super::report::{Report, Reportable, Subject};
use crate::job::{Code, Problem, name_of};
use crate::policy::syscalls::known_names;
use prometheus_client::encoding;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::{Metric, Registry};

type Labels<const N: usize> = [(&'static str, String); N];
type Times = Family<Labels<1>, Histogram, fn() -> Histogram>;

#[derive(Clone, Copy)]
pub enum MetricsFormat {
    OpenMetrics,
    /// The older format, and the only one that `promtool check metrics` reads.
    PrometheusText,
}

pub struct Metrics {
    registry: Registry,
    /// Held while the gauges are brought up to date and read.
    pub scraping: std::sync::Mutex<()>,
    jobs: Family<Labels<2>, Counter>,
    faults: Family<Labels<1>, Counter>,
    refusals: Family<Labels<1>, Counter>,
    abuse: Family<Labels<1>, Counter>,
    refused_calls: Family<Labels<1>, Counter>,
    starts: Family<Labels<2>, Counter>,
    session_events: Family<Labels<1>, Counter>,
    queue_time: Times,
    start_time: Times,
    run_time: Times,
    pub breakers: Family<Labels<1>, Gauge>,
    pub unused_templates: Family<Labels<2>, Gauge>,
    pub waiting: Gauge,
    pub running: Gauge,
    pub backlog: Gauge,
    pub store_up: Gauge,
    pub reload_ok: Gauge,
    pub config: Family<Labels<1>, Gauge>,
    pub store_conditions: Family<Labels<1>, Gauge>,
    pub reloads: Counter,
    pub refused_reloads: Counter,
    pub loaded_at: Gauge,
    /// A family, so that it has no sample without TLS.
    pub certificate_expiry: Family<Labels<1>, Gauge>,
    pub sessions: Family<Labels<1>, Gauge>,
    pub session_memory: Gauge,
    pub session_memory_limit: Gauge,
    pub pools: Family<Labels<1>, Gauge>,
    pub pool_ready: Family<Labels<1>, Gauge>,
    pub pool_target: Family<Labels<1>, Gauge>,
    pub spans_exported: Counter,
    pub spans_dropped: Counter,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
            registry.register(name, help, metric.clone());
            metric
        }
        // From half a millisecond to over four minutes.
        let times = || Times::new_with_constructor(|| Histogram::new(exponential_buckets(0.0005, 2.0, 20)));
        let mut registry = Registry::with_prefix("cordon");
        let all = &mut registry;
        Self {
            jobs: add(all, "jobs", "Jobs that got a result", Family::default()),
            faults: add(all, "sandbox_faults", "Attempts that the sandbox failed", Family::default()),
            refusals: add(all, "refusals", "Requests refused, by problem code", Family::default()),
            abuse: add(all, "abuse", "Calls that looked like abuse, by kind", Family::default()),
            refused_calls: add(
                all,
                "refused_syscalls",
                "System calls that a policy refused",
                Family::default(),
            ),
            queue_time: add(all, "queue_seconds", "Time in the queue", times()),
            start_time: add(all, "start_seconds", "Time from leaving the queue to having a cell", times()),
            run_time: add(all, "run_seconds", "Time from a job's start to its end", times()),
            breakers: add(all, "breaker_state", "0 closed, 1 half-open, 2 open", Family::default()),
            unused_templates: add(all, "template_unused", "1 while these jobs start cold", Family::default()),
            waiting: add(all, "queue_waiting", "Jobs in the queue", Gauge::default()),
            running: add(all, "jobs_running", "Jobs running", Gauge::default()),
            store_up: add(all, "store_up", "1 if the store answered the last heartbeat", Gauge::default()),
            store_conditions: add(
                all,
                "store_condition",
                "1 while the store is in this condition",
                Family::default(),
            ),
            backlog: add(
                all,
                "queue_backlog",
                "Jobs of /v1/jobs that no daemon has taken yet",
                Gauge::default(),
            ),
            reload_ok: add(all, "config_reload_ok", "0 if the last reload was refused", Gauge::default()),
            config: add(all, "config_loaded", "1, with a hash of every loaded file", Family::default()),
            reloads: add(all, "config_reloads", "Reloads, whether applied or refused", Counter::default()),
            refused_reloads: add(all, "config_reloads_refused", "Reloads refused", Counter::default()),
            loaded_at: add(
                all,
                "config_loaded_timestamp_seconds",
                "When the files in force were loaded",
                Gauge::default(),
            ),
            certificate_expiry: add(
                all,
                "certificate_expiry_timestamp_seconds",
                "When the certificate in force expires",
                Family::default(),
            ),
            starts: add(all, "starts", "Jobs that had a warm start or a cold one", Family::default()),
            sessions: add(all, "sessions", "Sessions on this daemon, by state", Family::default()),
            session_events: add(all, "session_events", "Steps in the lives of sessions", Family::default()),
            session_memory: add(all, "session_memory_bytes", "What sessions hold", Gauge::default()),
            session_memory_limit: add(
                all,
                "session_memory_limit_bytes",
                "What sessions may hold",
                Gauge::default(),
            ),
            pools: add(all, "pools", "Pools of cells for warm starts", Family::default()),
            pool_ready: add(all, "pool_cells_ready", "Cells that wait in pools", Family::default()),
            pool_target: add(all, "pool_cells_target", "Cells that pools aim to have", Family::default()),
            spans_exported: add(all, "spans_exported", "Spans that the collector took", Counter::default()),
            spans_dropped: add(all, "spans_dropped", "Spans that were lost", Counter::default()),
            registry,
            scraping: Default::default(),
        }
    }

    pub fn refused(&self, code: Code) {
        self.refusals.get_or_create(&[("cause", name_of(&code))]).inc();
    }

    pub fn abused(&self, kind: crate::config::tuning::AbuseKind) {
        self.abuse.get_or_create(&[("kind", name_of(&kind))]).inc();
    }

    /// `event` is one of the audit log's steps, such as `opened`.
    pub fn session_event(&self, event: &'static str) {
        self.session_events.get_or_create(&[("event", event.to_owned())]).inc();
    }

    /// Gives the runtime's count of faults a sample of 0. Without one, Prometheus would see no rise at the first.
    pub fn declare_runtime(&self, name: &str) {
        self.faults.get_or_create(&[("runtime", name.to_owned())]).inc_by(0);
    }

    /// Logs and counts a job's result. `language` must be a runtime's name.
    pub fn job_ended(&self, id: &str, tenant: &str, language: &str, result: &Report) {
        let status = name_of(&result.status);
        let runtime = [("runtime", language.to_owned())];
        tracing::info!(%id, tenant, %status, %language, wall_ms = result.wall_ms, queue_ms = result.queue_ms, "job ended");
        self.jobs.get_or_create(&[("status", status), runtime[0].clone()]).inc();
        self.queue_time.get_or_create(&runtime).observe(result.queue_ms / 1000.0);
        self.start_time.get_or_create(&runtime).observe(result.start_time.as_secs_f64());
        self.run_time.get_or_create(&runtime).observe(result.wall_ms / 1000.0);
        if let Some(start) = result.start {
            self.starts.get_or_create(&[runtime[0].clone(), ("start", name_of(&start))]).inc();
        }
        for denied in result.denied {
            let name = known_names().get(denied.syscall.as_str()).unwrap_or(&"other");
            self.refused_calls.get_or_create(&[("syscall", (*name).to_owned())]).inc_by(denied.count.into());
        }
    }

    pub(super) fn count_faults(&self, subject: &Subject) {
        let ledger = subject.admission.ledger();
        let faults = u64::from(ledger.attempts) - ledger.runs;
        self.faults.get_or_create(&[("runtime", subject.language.to_owned())]).inc_by(faults);
    }

    /// Logs and counts a result, or logs why there is none.
    pub(super) fn record(&self, subject: &Subject, outcome: &Result<impl Reportable, Problem>) {
        let Subject { admission, control, language, .. } = subject;
        let id = &control.id;
        let tenant = admission.caller.tenant.name();
        match outcome {
            Ok(result) => self.job_ended(id, tenant, language, &result.report()),
            Err(problem) if admission.ledger().attempts > 0 => {
                tracing::error!(%id, tenant, %language, cause = problem.detail, "sandbox fault")
            }
            Err(problem) => tracing::debug!(%id, tenant, code = %name_of(&problem.code), "job refused"),
        }
    }

    pub fn text(&self, format: MetricsFormat) -> String {
        let mut text = String::new();
        let written = match format {
            MetricsFormat::OpenMetrics => encoding::text::encode(&mut text, &self.registry),
            MetricsFormat::PrometheusText => encoding::prometheus_text::encode(&mut text, &self.registry),
        };
        written.expect("a string takes any text");
        text
    }
}
