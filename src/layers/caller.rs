//! Who is calling, and the accounts that their work is charged to.

use crate::config::{Config, Quota, Tenant};
use crate::job::{Code, Limits, Problem, name_of, quoted};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Clone)]
pub struct Caller {
    /// As it was when the request arrived, whatever is reloaded meanwhile.
    pub config: Arc<Config>,
    pub tenant: Arc<Tenant>,
    pub user: Option<String>,
    /// It has shown one session's token, and not the tenant's key.
    pub has_only_token: bool,
    pub origin: Origin,
}

/// Where a request came from. It is empty for work that the daemon begins itself.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Origin {
    /// The name of the API key that it showed.
    pub key: Option<String>,
    /// The client's address.
    pub peer: Option<String>,
}

/// The tenant, or one of its users, as something that has a quota.
pub struct Account<'a> {
    pub tenant: &'a str,
    pub user: Option<&'a str>,
    pub quota: &'a Quota,
}

impl Caller {
    pub fn new(config: Arc<Config>, tenant: Arc<Tenant>) -> Self {
        Self { config, tenant, user: None, has_only_token: false, origin: Origin::default() }
    }

    pub fn with_peer(mut self, peer: Option<&str>) -> Self {
        self.origin.peer = peer.map(str::to_owned);
        self
    }

    pub fn may(&self, permission: &str) -> bool {
        !self.tenant.suspended && self.config.roles.allow(&self.tenant, permission)
    }

    pub fn check_not_suspended(&self) -> Result<(), Problem> {
        if self.tenant.suspended {
            return Err(Problem::new(Code::Forbidden, "this tenant is suspended; ask the operator"));
        }
        Ok(())
    }

    pub fn require(&self, permission: &str) -> Result<(), Problem> {
        self.check_not_suspended()?;
        if self.may(permission) {
            return Ok(());
        }
        let role = name_of(&self.tenant.role);
        Err(Problem::new(
            Code::Forbidden,
            format!("this tenant, a {role}, lacks the permission {permission:?}"),
        ))
    }

    pub fn ceilings(&self) -> Limits {
        self.tenant.ceilings(self.config.ceilings())
    }

    /// The user's account, if the request names a user, then the tenant's.
    pub fn accounts(&self) -> Vec<Account<'_>> {
        let tenant = self.tenant.name();
        let mut accounts = Vec::new();
        if let Some(user) = &self.user {
            accounts.push(Account { tenant, user: Some(user), quota: &self.tenant.user_quota });
        }
        accounts.push(Account { tenant, user: None, quota: &self.tenant.quota });
        accounts
    }
}

impl Account<'_> {
    /// The store's key for one counter. It is JSON, so that no tenant's or user's name can collide with another.
    pub fn key(&self, meter: &str, period: &str) -> String {
        serde_json::json!([meter, period, self.tenant, self.user]).to_string()
    }

    pub fn describe(&self) -> String {
        match self.user {
            Some(user) => format!("user {}", quoted(user)),
            None => "this tenant".to_owned(),
        }
    }
}
