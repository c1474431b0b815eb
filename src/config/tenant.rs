//! Tenants: their API keys, roles, limits and quotas.

use super::rate::RateRule;
use super::units;
use crate::job::{LimitChoices, Limits};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use toml::Spanned;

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
    #[schemars(with = "String")]
    pub name: Spanned<String>,
    #[serde(default, deserialize_with = "crate::document::any_case")]
    pub role: Role,
    #[serde(default)]
    #[schemars(with = "Vec<KeyHash>")]
    pub key_sha256: Vec<Spanned<KeyHash>>,
    /// Its requests are refused, and its jobs and sessions are ended.
    #[serde(default)]
    pub suspended: bool,
    /// If set, these replace the permissions of its role.
    pub permissions: Option<Vec<String>>,
    /// If set, this admin must send a one-time code (TOTP) to approve a grant.
    pub totp_secret: Option<TotpSecret>,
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
    #[serde(default)]
    pub egress: Vec<crate::job::Destination>,
    /// Whether its tools' results are always masked and wrapped.
    #[serde(default)]
    pub guard_tools: bool,
    #[serde(default)]
    pub quota: Quota,
    #[serde(default)]
    pub user_quota: Quota,
    #[serde(default)]
    #[schemars(with = "Vec<RateRule>")]
    pub rate: Vec<Spanned<RateRule>>,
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

/// The SHA-256 of an API key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct KeyHash(pub [u8; 32]);

impl KeyHash {
    pub fn of(key: &[u8]) -> Self {
        Self(<sha2::Sha256 as sha2::Digest>::digest(key).into())
    }
}

impl TryFrom<String> for KeyHash {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let Ok(bytes) = hex::FromHex::from_hex(text.trim()) else {
            return Err(
                "key_sha256 takes a key's SHA-256 as 64 hex digits, never the key; run `cordon key new`",
            );
        };
        let hash = Self(bytes);
        if hash == Self::of(b"") {
            return Err("this is the hash of an empty key; run `cordon key new`");
        }
        Ok(hash)
    }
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
