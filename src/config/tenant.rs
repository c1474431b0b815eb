//! Tenants: their API keys, roles, limits and quotas.

use super::api_key::{ApiKey, KeyHash, key_tables};
use super::rate::RateRule;
use super::units;
use crate::job::{Destination, LimitChoices, Limits};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toml::Spanned;

const MAX_LABEL_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Guest,
    #[default]
    User,
    Service,
    Admin,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Tenant {
    /// The format of a tenant's own file.
    #[schemars(with = "Option<u32>")]
    pub(super) version: Option<Spanned<u32>>,
    /// In a tenant's own file it can be left out, and is then the file's name without `.toml`.
    #[serde(default = "no_name")]
    #[schemars(with = "String")]
    pub name: Spanned<String>,
    #[serde(default, deserialize_with = "crate::document::any_case")]
    pub role: Role,
    /// The `[plan.NAME]` that gives it the settings which it does not have itself.
    #[schemars(with = "Option<String>")]
    pub(super) plan: Option<Spanned<String>>,
    /// The SHA-256 in hex of each API key that needs no name and never expires.
    #[serde(default)]
    #[schemars(with = "Vec<String>")]
    key_sha256: Vec<Spanned<KeyHash>>,
    /// API keys with names and expiry dates.
    #[serde(default, rename = "key", deserialize_with = "key_tables")]
    pub(super) key_tables: Vec<ApiKey>,
    /// Its requests are refused, its jobs are ended, and its sessions are paused.
    #[serde(default)]
    pub suspended: bool,
    /// If set, these replace the permissions of its role.
    #[schemars(with = "Option<Vec<String>>")]
    pub permissions: Option<Vec<Spanned<String>>>,
    /// If set, this admin must send a one-time code (TOTP) to approve a grant.
    pub totp_secret: Option<TotpSecret>,
    /// The highest limits that a request may set, in place of `[ceilings]`.
    #[schemars(with = "Option<LimitChoices>")]
    pub limits: Option<Spanned<LimitChoices>>,
    /// The policies that its jobs may use. `None` allows all, and an empty list none. The same goes for
    /// `languages` and `environments`.
    #[schemars(with = "Option<Vec<String>>")]
    pub policies: Option<Vec<Spanned<String>>>,
    #[schemars(with = "Option<Vec<String>>")]
    pub languages: Option<Vec<Spanned<String>>>,
    #[schemars(with = "Option<Vec<String>>")]
    pub environments: Option<Vec<Spanned<String>>>,
    /// For a request that names none. Without it, such a request gets the host's interpreters.
    #[schemars(with = "Option<String>")]
    pub default_environment: Option<Spanned<String>>,
    /// What its jobs may ask to reach. By default, nothing.
    #[serde(rename = "egress")]
    pub(super) own_egress: Option<Vec<Destination>>,
    /// Whether its tools' results are always masked and wrapped.
    #[serde(rename = "guard_tools")]
    pub(super) own_guard_tools: Option<bool>,
    #[serde(default)]
    pub quota: Quota,
    #[serde(default)]
    pub user_quota: Quota,
    #[serde(default)]
    #[schemars(with = "Vec<RateRule>")]
    pub rate: Vec<Spanned<RateRule>>,
    /// Its own, or else its plan's.
    #[serde(skip)]
    pub egress: Vec<Destination>,
    /// Its own, or else its plan's.
    #[serde(skip)]
    pub guard_tools: bool,
    /// The index of its file among those that the configuration includes. `None` if it is in the main file.
    #[serde(skip)]
    pub(super) file: Option<usize>,
}

fn no_name() -> Spanned<String> {
    Spanned::new(0..0, String::new())
}

/// Checks the name of a tenant or of an API key.
pub fn check_label(name: &str) -> Result<(), String> {
    if name.is_empty()
        || name.len() > MAX_LABEL_BYTES
        || name.trim() != name
        || name.contains(char::is_control)
    {
        return Err(format!(
            "give a name of 1 to {MAX_LABEL_BYTES} bytes, on one line, with no space around it"
        ));
    }
    Ok(())
}

/// A quota that is `None` is unlimited.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Quota {
    #[serde(deserialize_with = "units::some_count")]
    pub concurrent: Option<u64>,
    pub sessions: Option<u64>,
    /// What the `disk_mb` of its sessions on disk may add up to, on each daemon.
    pub disk_mb: Option<u64>,
    pub jobs_per_day: Option<u64>,
    pub cpu_ms_per_day: Option<u64>,
    pub tokens_per_request: Option<u64>,
    pub tokens_per_day: Option<u64>,
    #[serde(deserialize_with = "units::some_usd")]
    #[schemars(with = "Option<f64>")]
    pub usd_per_month: Option<units::MicroUsd>,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct TotpSecret(pub Vec<u8>);

impl std::fmt::Debug for TotpSecret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("TotpSecret")
    }
}

impl TryFrom<String> for TotpSecret {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let letters = text.to_ascii_uppercase().replace([' ', '-', '='], "");
        let mut lenient = data_encoding::BASE32_NOPAD.specification();
        lenient.check_trailing_bits = false;
        let bytes = lenient.encoding().ok().and_then(|base32| base32.decode(letters.as_bytes()).ok());
        bytes
            .filter(|bytes| bytes.len() >= 10)
            .map(Self)
            .ok_or("give the secret in base32, of 16 characters or more")
    }
}

impl Tenant {
    /// The one tenant of a configuration that names none.
    pub fn default_admin() -> Self {
        let named = toml::from_str("name = 'default'\nrole = 'admin'");
        named.expect("every other key has a default")
    }

    pub fn name(&self) -> &str {
        self.name.get_ref()
    }

    /// Whether `name` was left out.
    pub(super) fn is_unnamed(&self) -> bool {
        self.name.span().is_empty() && self.name().is_empty()
    }

    pub fn plan(&self) -> Option<&str> {
        self.plan.as_ref().map(|name| name.get_ref().as_str())
    }

    /// Those of `key_sha256`, and then those of its `key` tables.
    pub fn keys(&self) -> impl Iterator<Item = ApiKey> {
        self.key_sha256.iter().cloned().map(ApiKey::from).chain(self.key_tables.iter().cloned())
    }

    pub fn may_use_environment(&self, name: &str) -> bool {
        let lists_it =
            |names: &Vec<Spanned<String>>| names.iter().any(|own| own.get_ref().eq_ignore_ascii_case(name));
        self.environments.as_ref().is_none_or(lists_it)
    }

    pub fn default_environment(&self) -> Option<String> {
        self.default_environment.as_ref().map(|name| name.get_ref().to_ascii_lowercase())
    }

    pub fn ceilings(&self, general: Limits) -> Limits {
        self.limits.as_ref().map_or(general, |own| general.with(own.get_ref()))
    }
}
