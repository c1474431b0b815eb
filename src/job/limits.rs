//! A job's limits, their defaults and their ceilings.

use super::Problem;
use schemars::JsonSchema;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};

use wire::{CellLimits, MIB};

/// The number of cores. It is cached, and the first call must come before the process confines itself, since
/// it reads cgroup files.
pub fn host_cores() -> u64 {
    static CORES: std::sync::OnceLock<u64> = std::sync::OnceLock::new();
    *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Limits {
    pub timeout_ms: u64,
    pub cpu_ms: Option<u64>,
    pub memory_mb: u64,
    pub cpu_percent: u64,
    pub processes: u64,
    pub output_bytes: u64,
    pub disk_mb: u64,
    /// The main thread's stack. It is never more than `memory_mb`.
    #[serde(default = "default_stack_mb")]
    pub stack_mb: u64,
}

fn default_stack_mb() -> u64 {
    Limits::DEFAULT.stack_mb
}

/// Some of the limits, as a request or the configuration gives them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, expecting = "an object of limits")]
pub struct LimitChoices {
    #[serde(deserialize_with = "positive")]
    pub timeout_ms: Option<u64>,
    #[serde(deserialize_with = "positive")]
    pub cpu_ms: Option<u64>,
    #[serde(deserialize_with = "positive")]
    pub memory_mb: Option<u64>,
    #[serde(deserialize_with = "positive")]
    pub cpu_percent: Option<u64>,
    #[serde(deserialize_with = "positive")]
    pub processes: Option<u64>,
    #[serde(deserialize_with = "positive")]
    pub output_bytes: Option<u64>,
    #[serde(deserialize_with = "positive")]
    pub disk_mb: Option<u64>,
    #[serde(deserialize_with = "positive")]
    pub stack_mb: Option<u64>,
}

/// Takes `5000.0` too, which is what seconds times 1000 gives in most clients.
fn positive<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    let Some(number) = Option::<serde_json::Number>::deserialize(input)? else { return Ok(None) };
    let whole = || number.as_f64().filter(|value| value.fract() == 0.0).map(|value| value as u64);
    match number.as_u64().or_else(whole) {
        Some(value @ 1..) => Ok(Some(value)),
        _ => Err(D::Error::custom(format!("must be a whole number of 1 or more, not {number}"))),
    }
}

impl Limits {
    pub const DEFAULT: Self = Self {
        timeout_ms: 15_000,
        cpu_ms: None,
        memory_mb: 256,
        cpu_percent: 100,
        processes: 64,
        output_bytes: 4 * MIB,
        disk_mb: 64,
        stack_mb: 8,
    };

    /// The highest ceilings that a configuration may set. Below them, no conversion of units overflows.
    pub const GREATEST: Self = Self {
        timeout_ms: CellLimits::GREATEST.timeout_ms,
        cpu_ms: CellLimits::GREATEST.cpu_ms,
        memory_mb: CellLimits::GREATEST.memory_mb,
        cpu_percent: CellLimits::GREATEST.cpu_percent,
        processes: CellLimits::GREATEST.processes,
        output_bytes: 1 << 40,
        disk_mb: CellLimits::GREATEST.disk_mb,
        stack_mb: CellLimits::GREATEST.stack_mb,
    };

    pub fn default_ceilings() -> Self {
        Self {
            timeout_ms: 300_000,
            cpu_ms: None,
            memory_mb: 4096,
            cpu_percent: 100 * host_cores(),
            processes: 1024,
            output_bytes: 64 * MIB,
            disk_mb: 1024,
            stack_mb: Self::GREATEST.stack_mb,
        }
    }

    /// These limits, with each that `choices` sets replaced.
    pub fn with(self, choices: &LimitChoices) -> Self {
        Self {
            timeout_ms: choices.timeout_ms.unwrap_or(self.timeout_ms),
            cpu_ms: choices.cpu_ms.or(self.cpu_ms),
            memory_mb: choices.memory_mb.unwrap_or(self.memory_mb),
            cpu_percent: choices.cpu_percent.unwrap_or(self.cpu_percent),
            processes: choices.processes.unwrap_or(self.processes),
            output_bytes: choices.output_bytes.unwrap_or(self.output_bytes),
            disk_mb: choices.disk_mb.unwrap_or(self.disk_mb),
            stack_mb: choices.stack_mb.unwrap_or(self.stack_mb),
        }
    }

    /// These limits, each lowered to its ceiling.
    pub fn clamped(self, ceilings: &Self) -> Self {
        Self {
            timeout_ms: self.timeout_ms.min(ceilings.timeout_ms),
            cpu_ms: self.cpu_ms.into_iter().chain(ceilings.cpu_ms).min(),
            memory_mb: self.memory_mb.min(ceilings.memory_mb),
            cpu_percent: self.cpu_percent.min(ceilings.cpu_percent),
            processes: self.processes.min(ceilings.processes),
            output_bytes: self.output_bytes.min(ceilings.output_bytes),
            disk_mb: self.disk_mb.min(ceilings.disk_mb),
            stack_mb: self.stack_mb.min(ceilings.stack_mb),
        }
    }

    /// The higher of each pair of ceilings.
    pub fn widened(self, other: Self) -> Self {
        Self {
            timeout_ms: self.timeout_ms.max(other.timeout_ms),
            cpu_ms: self.cpu_ms.zip(other.cpu_ms).map(|(ours, theirs)| ours.max(theirs)),
            memory_mb: self.memory_mb.max(other.memory_mb),
            cpu_percent: self.cpu_percent.max(other.cpu_percent),
            processes: self.processes.max(other.processes),
            output_bytes: self.output_bytes.max(other.output_bytes),
            disk_mb: self.disk_mb.max(other.disk_mb),
            stack_mb: self.stack_mb.max(other.stack_mb),
        }
    }

    /// Names the first limit that is zero or above its ceiling.
    pub fn check(&self, ceilings: &Self) -> Result<(), Problem> {
        for ((name, value), (_, ceiling)) in self.named().into_iter().zip(ceilings.named()) {
            let why = match value {
                0 => "must be 1 or more".to_owned(),
                _ if value > ceiling => format!("{value} is above the ceiling of {ceiling}"),
                _ => continue,
            };
            return Err(Problem::invalid(format_args!("limits.{name}"), why));
        }
        Ok(())
    }

    /// With room for a session's agent, which does not count as one of its processes.
    pub fn with_agent(self) -> Self {
        Self { processes: (self.processes + 1).min(Self::GREATEST.processes), ..self }
    }

    /// Those that the supervisor enforces: all but the limit on output.
    pub fn for_cell(&self) -> CellLimits {
        let Self { timeout_ms, cpu_ms, memory_mb, cpu_percent, processes, disk_mb, stack_mb, .. } = *self;
        CellLimits { timeout_ms, cpu_ms, memory_mb, cpu_percent, processes, disk_mb, stack_mb }
    }

    /// How many cores the job can keep busy.
    pub fn cores(&self) -> u64 {
        self.cpu_percent.div_ceil(100)
    }

    fn named(&self) -> [(&'static str, u64); 8] {
        [
            ("timeout_ms", self.timeout_ms),
            ("cpu_ms", self.cpu_ms.unwrap_or(u64::MAX)),
            ("memory_mb", self.memory_mb),
            ("cpu_percent", self.cpu_percent),
            ("processes", self.processes),
            ("output_bytes", self.output_bytes),
            ("disk_mb", self.disk_mb),
            ("stack_mb", self.stack_mb),
        ]
    }
}

impl LimitChoices {
    /// A default above its ceiling is lowered; a choice above it is refused.
    pub fn resolve(&self, defaults: &Limits, ceilings: &Limits) -> Result<Limits, Problem> {
        let mut limits = defaults.clamped(ceilings).with(self);
        limits.check(ceilings)?;
        if self.stack_mb.is_some() && limits.stack_mb > limits.memory_mb {
            let why = format!("{} is above the job's memory_mb of {}", limits.stack_mb, limits.memory_mb);
            return Err(Problem::invalid("limits.stack_mb", why));
        }
        limits.stack_mb = limits.stack_mb.min(limits.memory_mb);
        Ok(limits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_low_ceiling_lowers_the_default_but_refuses_a_choice() {
        let ceilings = Limits { memory_mb: 64, cpu_ms: Some(500), ..Limits::GREATEST };
        let limits = LimitChoices::default().resolve(&Limits::DEFAULT, &ceilings).unwrap();
        assert_eq!((limits.memory_mb, limits.cpu_ms), (64, Some(500)));

        let choices = LimitChoices { memory_mb: Some(65), ..LimitChoices::default() };
        let problem = choices.resolve(&Limits::DEFAULT, &ceilings).unwrap_err();
        assert_eq!(problem.detail, "limits.memory_mb: 65 is above the ceiling of 64");
    }

    #[test]
    fn only_positive_whole_numbers_are_limits() {
        let parse = |value| serde_json::from_str::<LimitChoices>(&format!(r#"{{"timeout_ms":{value}}}"#));
        assert_eq!(parse("5000.0").unwrap().timeout_ms, Some(5000));
        assert_eq!(parse("null").unwrap().timeout_ms, None);
        for bad in ["0", "-1", "-1.0", "1.5", "\"5\"", "true"] {
            assert!(parse(bad).is_err(), "{bad}");
        }
    }
}
