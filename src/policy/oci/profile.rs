//! The JSON of a seccomp profile.

use super::wording::Wording;
use crate::policy::Right;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const EPERM: u32 = libc::EPERM as u32;
pub const ENOSYS: u32 = libc::ENOSYS as u32;

#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Profile {
    pub default_action: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_errno_ret: Option<u32>,
    /// Podman's form of `default_errno_ret`: a name, such as `ENOSYS`.
    #[serde(skip_serializing)]
    pub default_errno: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub architectures: Option<Vec<String>>,
    pub syscalls: Option<Vec<Entry>>,
    /// What a seccomp profile cannot express. Container runtimes ignore this member.
    #[serde(rename = "x-cordon", skip_serializing_if = "Option::is_none")]
    pub cordon: Option<Extension>,
    #[serde(flatten)]
    pub other: BTreeMap<String, serde_json::Value>,
}

/// An unknown key is refused, here and below: it may be a misspelt condition, which would go missing.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Entry {
    #[serde(default)]
    pub names: Vec<String>,
    /// The old spelling of `names`.
    #[serde(skip_serializing)]
    pub name: Option<String>,
    pub action: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub errno_ret: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub args: Option<Vec<Argument>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
    #[serde(skip_serializing)]
    pub includes: Option<Scope>,
    #[serde(skip_serializing)]
    pub excludes: Option<Scope>,
    /// Podman's form of `errno_ret`: a name, such as `ENOSYS`.
    #[serde(skip_serializing)]
    pub errno: Option<String>,
}

/// A condition on one argument. It always compares 64 bits.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Argument {
    pub index: u8,
    pub value: u64,
    #[serde(default)]
    pub value_two: u64,
    pub op: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Scope {
    pub caps: Option<Vec<String>>,
    pub arches: Option<Vec<String>>,
    pub min_kernel: Option<String>,
}

/// What a profile has no place for.
#[derive(Serialize, Deserialize)]
pub struct Extension {
    pub purpose: String,
    pub paths: BTreeMap<Right, Vec<String>>,
    pub accept: BTreeMap<String, String>,
    #[serde(default)]
    pub conditions: Wording,
}
