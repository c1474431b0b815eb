//! The configuration tables that rarely need changing, and their defaults.

use super::units;
use schemars::JsonSchema;
use serde::Deserialize;
use std::collections::BTreeMap;
use std::time::Duration;

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(from = "QueueChoices")]
pub struct Queue {
    /// How many jobs run at once. A job counts once for each core that it may use.
    pub running: u64,
    /// How many more may run for tenants that have none running.
    pub reserve: u64,
    /// The most that the memory limits of running jobs may add up to. The default is most of the host's
    /// memory, less what sessions may hold.
    pub memory_mb: Option<u64>,
    /// How many jobs of one tenant may wait.
    pub depth: u64,
    /// How many jobs of all tenants may wait.
    pub total_depth: u64,
    /// Waiting for a core does not count towards a timeout, until the job has taken this many timeouts in all.
    pub timeout_stretch: u64,
}

/// The `[queue]` table as written, since one default depends on another key.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct QueueChoices {
    #[serde(deserialize_with = "units::some_count")]
    running: Option<u64>,
    reserve: Option<u16>,
    #[serde(deserialize_with = "units::some_count")]
    memory_mb: Option<u64>,
    #[serde(deserialize_with = "units::count")]
    depth: u64,
    #[serde(deserialize_with = "units::count")]
    total_depth: u64,
    #[serde(deserialize_with = "units::small_count")]
    timeout_stretch: u64,
}

impl Default for QueueChoices {
    fn default() -> Self {
        Self {
            running: None,
            reserve: None,
            memory_mb: None,
            depth: 2000,
            total_depth: 8000,
            timeout_stretch: 10,
        }
    }
}

impl From<QueueChoices> for Queue {
    fn from(choices: QueueChoices) -> Self {
        let QueueChoices { running, reserve, memory_mb, depth, total_depth, timeout_stretch } = choices;
        // Most jobs sleep or wait for part of their time.
        let default_running = (4 * crate::job::host_cores()).clamp(8, 1000);
        // An operator who gives a number of jobs gets no more than that.
        let default_reserve = if running.is_some() { 0 } else { default_running / 4 };
        Self {
            running: running.unwrap_or(default_running),
            reserve: reserve.map_or(default_reserve, u64::from),
            memory_mb,
            depth,
            total_depth,
            timeout_stretch,
        }
    }
}

impl Default for Queue {
    fn default() -> Self {
        QueueChoices::default().into()
    }
}

/// A duration as the configuration writes it, such as `"30s"`.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
pub struct ConfigDuration(#[serde(deserialize_with = "units::duration")] pub Duration);

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Idempotency {
    /// How long a reply is replayed for the same `Idempotency-Key`.
    pub keep: ConfigDuration,
    /// The same, for a reply that is a sandbox fault.
    pub keep_faults: ConfigDuration,
    /// The same, for a key made by `Idempotency-Derive: window`.
    pub window: ConfigDuration,
    /// Overrides `keep` for individual operations.
    #[schemars(with = "BTreeMap<String, ConfigDuration>")]
    pub operations: BTreeMap<toml::Spanned<String>, ConfigDuration>,
}

impl Idempotency {
    pub const OPERATIONS: &[&str] = &["run", "jobs", "batch", "sessions", "tools", "grants", "budget"];
    pub const LONGEST_FOR_FAULTS: Duration = Duration::from_secs(300);

    pub fn keep(&self, operation: &str) -> Duration {
        self.operations.get(operation).unwrap_or(&self.keep).0
    }
}

impl Default for Idempotency {
    fn default() -> Self {
        let [keep, keep_faults, window] =
            [86_400, 30, 60].map(|seconds| ConfigDuration(Duration::from_secs(seconds)));
        Self { keep, keep_faults, window, operations: BTreeMap::new() }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Retry {
    #[serde(deserialize_with = "units::count")]
    pub attempts: u64,
    #[serde(deserialize_with = "units::duration")]
    pub first_delay: Duration,
    #[serde(deserialize_with = "units::duration")]
    pub max_delay: Duration,
    /// Each delay is made longer or shorter, at random, by up to this fraction.
    #[serde(deserialize_with = "units::fraction")]
    pub jitter: f64,
}

impl Default for Retry {
    fn default() -> Self {
        Self {
            attempts: 3,
            first_delay: Duration::from_secs(1),
            max_delay: Duration::from_secs(30),
            jitter: 0.2,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Breaker {
    /// How many faults in a row open the circuit breaker.
    #[serde(deserialize_with = "units::count")]
    pub faults: u64,
    #[serde(deserialize_with = "units::duration")]
    pub cooldown: Duration,
    /// How many probes must succeed to close it again.
    #[serde(deserialize_with = "units::count")]
    pub successes: u64,
}

impl Default for Breaker {
    fn default() -> Self {
        Self { faults: 5, cooldown: Duration::from_secs(60), successes: 2 }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    #[serde(deserialize_with = "units::count")]
    pub rotate_kb: u64,
    /// How many rotated files are kept, in addition to the current one.
    #[serde(deserialize_with = "units::count")]
    pub keep_files: u64,
}

impl Default for Audit {
    fn default() -> Self {
        Self { rotate_kb: 65_536, keep_files: 16 }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Pool {
    /// The most warm cells that one pool keeps. 0 turns warm starts off.
    pub cells: u16,
    /// The most memory that idle templates may hold together. The default follows the host's memory.
    #[serde(deserialize_with = "units::some_count")]
    pub template_memory_mb: Option<u64>,
}

impl Default for Pool {
    fn default() -> Self {
        Self { cells: (2 * crate::job::host_cores()).clamp(4, 32) as u16, template_memory_mb: None }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Sessions {
    #[serde(deserialize_with = "units::duration")]
    pub idle: Duration,
    /// How many sessions a tenant may have open, on all daemons together.
    #[serde(deserialize_with = "units::count")]
    pub per_tenant: u64,
    /// The most memory that this daemon's sessions may hold together. The default is half of the host's.
    #[serde(deserialize_with = "units::some_count")]
    pub memory_mb: Option<u64>,
    /// The most that a request may give as `idle_ms`. `idle` itself is always allowed.
    #[serde(deserialize_with = "units::duration")]
    pub max_idle: Duration,
    /// How long a paused session is kept.
    #[serde(deserialize_with = "units::duration")]
    pub keep_paused: Duration,
    /// The default and the ceiling of `limits.disk_mb`, for a session on disk.
    #[serde(deserialize_with = "units::count")]
    pub disk_mb: u64,
    #[serde(deserialize_with = "units::count")]
    pub max_disk_mb: u64,
    /// How much of the state folder's file system is left to the host.
    pub disk_reserve_mb: u64,
    /// How long a server in a session may take to begin its reply.
    #[serde(deserialize_with = "units::duration")]
    pub port_timeout: Duration,
    /// Each port of each session is served at `PORT-ID.` and this name. In lower case.
    #[serde(deserialize_with = "domain_name")]
    pub preview_domain: Option<String>,
    /// Whether requests for another daemon's sessions are passed on to it, rather than refused with 421.
    pub forward: bool,
}

fn domain_name<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    let name = String::deserialize(deserializer)?.to_ascii_lowercase();
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    if name.split('.').all(is_label) && matches!(url::Host::parse(&name), Ok(url::Host::Domain(_))) {
        return Ok(Some(name));
    }
    let message =
        format!("{name:?} is no domain name; write it like \"preview.example\", with no scheme, port or `*`");
    Err(serde::de::Error::custom(message))
}

impl Default for Sessions {
    fn default() -> Self {
        const DAY: Duration = Duration::from_secs(86_400);
        Self {
            idle: Duration::from_secs(900),
            per_tenant: 32,
            memory_mb: None,
            max_idle: DAY,
            keep_paused: 7 * DAY,
            disk_mb: 2048,
            max_disk_mb: 20_480,
            disk_reserve_mb: 1024,
            port_timeout: Duration::from_secs(60),
            preview_domain: None,
            forward: false,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Jobs {
    /// How long a queued job's result is kept.
    pub keep: ConfigDuration,
}

impl Default for Jobs {
    fn default() -> Self {
        Self { keep: ConfigDuration(Duration::from_secs(86_400)) }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Egress {
    /// The most traffic that a job or session may send and receive through the proxy.
    #[serde(deserialize_with = "units::count")]
    pub max_mb: u64,
}

impl Default for Egress {
    fn default() -> Self {
        Self { max_mb: 100 }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Grants {
    /// How long a grant lasts after it is approved.
    pub duration: ConfigDuration,
}

impl Default for Grants {
    fn default() -> Self {
        Self { duration: ConfigDuration(Duration::from_secs(1800)) }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Dify {
    /// Whether a request's `preload` runs, inside the cell. Otherwise it is dropped.
    pub preload: bool,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Budget {
    /// How long a reservation of tokens may stay unsettled.
    pub reservation: ConfigDuration,
    pub prices: Option<std::path::PathBuf>,
}

impl Default for Budget {
    fn default() -> Self {
        Self { reservation: ConfigDuration(Duration::from_secs(900)), prices: None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AbuseKind {
    RapidFire,
    Loop,
    Injection,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Abuse {
    /// More calls than this in one second count as rapid fire.
    #[serde(deserialize_with = "units::small_count")]
    pub calls_per_second: u64,
    /// This many identical calls within `loop_window` count as a loop.
    #[serde(deserialize_with = "units::small_count")]
    pub loop_calls: u64,
    pub loop_window: ConfigDuration,
    /// How long an abusive caller is refused. If unset, abuse is only recorded.
    pub refuse_for: Option<ConfigDuration>,
    pub refuse_on: Vec<AbuseKind>,
}

impl Default for Abuse {
    fn default() -> Self {
        let refuse_on = vec![AbuseKind::RapidFire, AbuseKind::Loop, AbuseKind::Injection];
        Self {
            calls_per_second: 5,
            loop_calls: 100,
            loop_window: ConfigDuration(Duration::from_secs(60)),
            refuse_for: None,
            refuse_on,
        }
    }
}
