//! What each role may do. An entry is a permission, a tool's name, or `*`.

use super::tenant::{Role, Tenant};
use schemars::JsonSchema;
use serde::Deserialize;

/// The permission that every route which runs a caller's code requires.
pub const CODE: &str = "code";
pub const FILES: &str = "files";
const GUEST: &[&str] = &["search", "math"];
pub const USER: &[&str] = &["search", "math", CODE, FILES, "http", "custom"];

#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Roles {
    guest: Option<Vec<String>>,
    user: Option<Vec<String>>,
    service: Option<Vec<String>>,
    admin: Option<Vec<String>>,
}

impl Roles {
    /// Whether the tenant has the permission, or may use the tool, called `name`. A tenant's own
    /// `permissions` replace its role's.
    pub fn allow(&self, tenant: &Tenant, name: &str) -> bool {
        let (listed, default) = match tenant.role {
            Role::Guest => (self.guest.as_ref(), GUEST),
            Role::User => (self.user.as_ref(), USER),
            Role::Service => (self.service.as_ref().or(self.user.as_ref()), USER),
            Role::Admin => (self.admin.as_ref(), &["*"][..]),
        };
        let covers = |entry: &str| entry == "*" || entry.trim().eq_ignore_ascii_case(name);
        match tenant.permissions.as_ref().or(listed) {
            Some(listed) => listed.iter().any(|entry| covers(entry)),
            None => default.iter().any(|entry| covers(entry)),
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = &String> {
        [&self.guest, &self.user, &self.service, &self.admin].into_iter().flatten().flatten()
    }
}
