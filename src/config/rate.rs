//! Rate limits, and which of them apply to a request.

use super::units;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::Duration;
use toml::Spanned;

pub const RUN_CATEGORY: &str = "run";
/// What the routes count requests under. Tools add their own.
pub const ROUTE_CATEGORIES: [&str; 6] = [RUN_CATEGORY, "sessions", "files", "grants", "guard", "budget"];
const MAX_PERIOD: Duration = Duration::from_secs(366 * 86_400);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    #[default]
    Tenant,
    /// Each `user` of a tenant.
    User,
    /// All tenants together.
    Global,
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RateRule {
    /// Without a category, the rule counts requests of every category together.
    #[serde(default, deserialize_with = "crate::document::any_case")]
    pub category: Option<String>,
    #[serde(default, deserialize_with = "crate::document::any_case")]
    pub scope: Scope,
    #[serde(deserialize_with = "units::count")]
    pub requests: u64,
    #[serde(deserialize_with = "units::duration")]
    pub per: Duration,
    #[serde(default, deserialize_with = "units::some_count")]
    pub burst: Option<u64>,
}

impl RateRule {
    pub fn check(&self) -> Result<(), &'static str> {
        if self.per.is_zero() || self.per > MAX_PERIOD {
            return Err("`per` must be more than 0 and at most 366 days");
        }
        let seconds_to_fill = self.per.as_secs_f64() * self.burst.unwrap_or(0) as f64 / self.requests as f64;
        if seconds_to_fill > MAX_PERIOD.as_secs_f64() {
            return Err("the bucket would take more than 366 days to fill; lower `burst`");
        }
        if let Some(name) = &self.category
            && (name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c)))
        {
            return Err("a category's name has only letters, digits, `_`, `-` and `.`");
        }
        Ok(())
    }
}

/// The rules that apply to a request of `category`, shortest period first. A tenant's `own` rules replace the
/// `defaults` of the same category and scope.
pub fn applicable<'a>(
    defaults: &'a [Spanned<RateRule>],
    own: &'a [Spanned<RateRule>],
    category: &str,
) -> Vec<&'a RateRule> {
    let own = own.iter().map(Spanned::get_ref);
    let replaced = |rule: &RateRule| {
        own.clone().any(|other| (&other.category, other.scope) == (&rule.category, rule.scope))
    };
    let all = defaults.iter().map(Spanned::get_ref).filter(|rule| !replaced(rule)).chain(own.clone());
    let mut rules: Vec<_> =
        all.filter(|rule| rule.category.as_deref().is_none_or(|own| own == category)).collect();
    rules.sort_by_key(|rule| rule.per);
    rules
}
