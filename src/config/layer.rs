//! The layers that an operator may do without where the host lacks them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::fmt;
use wire::Layer;

/// The user, mount and pid namespaces are the cell itself, and cannot be waived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum, JsonSchema)]
#[serde(try_from = "String")]
pub enum Waiver {
    Landlock,
    Seccomp,
    /// The memory, cpu and pids controllers together
    Cgroup,
    Memory,
    Cpu,
    Pids,
    Net,
    Ipc,
    Uts,
    /// The cgroup namespace
    Cgroupns,
}

impl Waiver {
    /// The layers that it lets cordon do without.
    pub fn layers(self) -> Vec<Layer> {
        match self {
            Self::Cgroup => vec![Layer::Memory, Layer::Cpu, Layer::Pids],
            Self::Landlock => vec![Layer::Landlock],
            Self::Seccomp => vec![Layer::Seccomp],
            Self::Memory => vec![Layer::Memory],
            Self::Cpu => vec![Layer::Cpu],
            Self::Pids => vec![Layer::Pids],
            Self::Net => vec![Layer::Net],
            Self::Ipc => vec![Layer::Ipc],
            Self::Uts => vec![Layer::Uts],
            Self::Cgroupns => vec![Layer::Cgroupns],
        }
    }
}

impl fmt::Display for Waiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl TryFrom<String> for Waiver {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        use clap::ValueEnum;
        Self::from_str(name.trim(), true).map_err(|_| {
            let known: Vec<_> = Self::value_variants().iter().map(|layer| format!("`{layer}`")).collect();
            format!("unknown layer `{name}`, expected one of {}", known.join(", "))
        })
    }
}
