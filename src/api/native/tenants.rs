//! An admin's list of the configured tenants.

use crate::config::Tenant;
use crate::job::name_of;
use crate::layers::Caller;
use axum::{Extension, Json};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;

#[derive(Serialize, JsonSchema)]
pub struct TenantList {
    /// Sorted by name.
    tenants: Vec<TenantView>,
}

#[derive(Serialize, JsonSchema)]
struct TenantView {
    name: String,
    role: String,
    plan: Option<String>,
    suspended: bool,
    keys: Vec<KeyView>,
}

#[derive(Serialize, JsonSchema)]
struct KeyView {
    name: String,
    /// The first instant at which the key does not work.
    expires_at: Option<String>,
    expired: bool,
}

pub async fn list(Extension(caller): Extension<Caller>) -> Json<TenantList> {
    let now = Timestamp::now();
    let mut tenants: Vec<_> = caller.config.tenants.iter().map(|tenant| view(tenant, now)).collect();
    if caller.config.has_default_admin() {
        tenants.push(view(&Tenant::default_admin(), now));
    }
    tenants.sort_by(|a, b| a.name.cmp(&b.name));
    Json(TenantList { tenants })
}

fn view(tenant: &Tenant, now: Timestamp) -> TenantView {
    let keys = tenant.keys().map(|key| KeyView {
        name: key.name(),
        expires_at: key.expires_at().map(|end| end.to_string()),
        expired: key.has_expired(now),
    });
    TenantView {
        name: tenant.name().to_owned(),
        role: name_of(&tenant.role),
        plan: tenant.plan().map(str::to_owned),
        suspended: tenant.suspended,
        keys: keys.collect(),
    }
}
