//! Requests, decides and looks up grants.
//!
//! A tenant's grants are one record in the store, and each grant also has a record that names its tenant.

use super::totp;
use crate::audit::{AuditLog, Event};
use crate::config::Role;
use crate::job::{Code, Problem, check_user, name_of, quoted, random_hex};
use crate::layers::{Admitter, Caller};
use crate::services::snapshot::CurrentSnapshot;
use crate::store::{Micros, Node, Record, time_text};
use crate::tools::Tool;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// How long a request waits, and how long an ended grant is still listed.
const DAY: Micros = 86_400_000_000;
const MOST_PENDING: usize = 50;
const MOST_KEPT: usize = 500;
const MAX_REASON_CHARS: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum GrantState {
    Pending,
    Approved,
    Denied,
    Revoked,
    Expired,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct GrantRequest {
    tool: String,
    reason: String,
    /// Absent, the grant is for the whole tenant.
    user: Option<String>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Grant {
    id: String,
    pub state: GrantState,
    tenant: String,
    user: Option<String>,
    pub tool: String,
    reason: String,
    requested_at: String,
    /// When it lapses: as a request, or once approved.
    expires_at: String,
    decided_by: Option<String>,
}

fn grants_key(tenant: &str) -> String {
    format!("grants:{}", serde_json::json!([tenant]))
}

fn owner_key(id: &str) -> String {
    format!("grant:{}", serde_json::json!([id]))
}

impl Grant {
    /// If the stored time cannot be parsed, the grant counts as expired.
    fn expiry(&self) -> Micros {
        self.expires_at.parse::<jiff::Timestamp>().map_or(0, jiff::Timestamp::as_microsecond)
    }

    fn is_open(&self) -> bool {
        matches!(self.state, GrantState::Pending | GrantState::Approved)
    }
}

pub struct Grants {
    pub node: Arc<Node>,
    pub audit: Arc<AuditLog>,
    pub admitter: Arc<Admitter>,
    pub snapshot: Arc<CurrentSnapshot>,
}

impl Grants {
    async fn read_grants(&self, tenant: &str) -> Result<(Option<String>, Vec<Grant>), Problem> {
        let record = self.node.store.get(&grants_key(tenant)).await?;
        let now = self.node.store.now();
        let mut grants: Vec<Grant> =
            record.as_ref().and_then(Record::split).map(|(grants, _)| grants).unwrap_or_default();
        grants.retain(|grant| grant.expiry() + DAY > now);
        for grant in &mut grants {
            if grant.is_open() && grant.expiry() <= now {
                grant.state = GrantState::Expired;
            }
        }
        Ok((record.map(|record| record.stamp), grants))
    }

    /// Applies `change` atomically, and audits the grant that it gives.
    async fn change_grants(
        &self,
        tenant: &str,
        by: &Caller,
        change: impl Fn(&mut Vec<Grant>) -> Result<Grant, Problem>,
    ) -> Result<Grant, Problem> {
        loop {
            self.audit.check()?;
            let (stamp, mut grants) = self.read_grants(tenant).await?;
            let grant = change(&mut grants)?;
            let store = &self.node.store;
            let last = grants.iter().map(Grant::expiry).max().unwrap_or(0);
            let record = Record::join(random_hex(8), &grants, &[]);
            let keep = Duration::from_micros((last + DAY - store.now()).max(1) as u64);
            if store.swap(&grants_key(tenant), stamp.as_deref(), Some((&record, keep))).await? {
                let step = if grant.state == GrantState::Pending {
                    "requested".to_owned()
                } else {
                    name_of(&grant.state)
                };
                self.record_grant(&grant, &step, by);
                return Ok(grant);
            }
        }
    }

    fn record_grant(&self, Grant { id, tenant, user, tool, reason, .. }: &Grant, step: &str, by: &Caller) {
        let reason = if step == "requested" { Some(reason.as_str()) } else { None };
        self.audit.record(&Event::Grant {
            id,
            tenant,
            user: user.as_deref(),
            tool,
            step,
            by: by.tenant.name(),
            reason,
        });
    }

    pub async fn in_force(&self, caller: &Caller) -> Result<Vec<Grant>, Problem> {
        let (_, mut grants) = self.read_grants(caller.tenant.name()).await?;
        grants.retain(|grant| {
            grant.state == GrantState::Approved && (grant.user.is_none() || grant.user == caller.user)
        });
        Ok(grants)
    }

    pub async fn use_grant(&self, caller: &Caller, tool: &Tool) -> Result<(), Problem> {
        let grants = self.in_force(caller).await?;
        let Some(grant) = grants.into_iter().find(|grant| grant.tool == tool.name) else {
            let detail = format!(
                "{} needs the permission {:?}, which this tenant lacks; ask for the tool with POST /v1/grants",
                tool.name,
                tool.permission()
            );
            return Err(Problem::new(Code::Forbidden, detail));
        };
        self.record_grant(&grant, "used", caller);
        Ok(())
    }

    pub async fn request(
        &self,
        caller: &Caller,
        GrantRequest { tool, reason, user }: GrantRequest,
    ) -> Result<Grant, Problem> {
        check_user(user.as_deref())?;
        self.snapshot
            .get()
            .tools
            .get(crate::config::Toolset::Default, &tool)
            .map_err(|problem| Problem::invalid("tool", problem))?;
        if reason.trim().is_empty() || reason.chars().count() > MAX_REASON_CHARS {
            return Err(Problem::invalid("reason", format_args!("give 1 to {MAX_REASON_CHARS} characters")));
        }
        self.admitter.admit(caller, "grants").await?;
        let tenant = caller.tenant.name();
        let now = self.node.store.now();
        let requested_at = time_text(now);
        let expires_at = time_text(now + DAY);
        let grant = Grant {
            id: random_hex(16),
            state: GrantState::Pending,
            tenant: tenant.into(),
            user,
            tool,
            reason,
            requested_at,
            expires_at,
            decided_by: None,
        };
        let grant = self.change_grants(tenant, caller, |grants| add_request(grants, &grant)).await?;
        let keep = Duration::from_micros(2 * DAY as u64) + caller.config.grants.duration.0;
        self.node
            .store
            .swap(&owner_key(&grant.id), None, Some((&Record::join(random_hex(8), &tenant, &[]), keep)))
            .await?;
        Ok(grant)
    }

    /// An admin sees every tenant's.
    pub async fn list(&self, caller: &Caller) -> Result<Vec<Grant>, Problem> {
        let own = caller.tenant.name();
        let mut all = Vec::new();
        if caller.tenant.role == Role::Admin {
            for tenant in &caller.config.tenants {
                if tenant.name() != own {
                    all.extend(self.read_grants(tenant.name()).await?.1);
                }
            }
        }
        all.extend(self.read_grants(own).await?.1);
        Ok(all)
    }

    pub async fn find(&self, caller: &Caller, id: &str) -> Result<Grant, Problem> {
        let unknown = || Problem::new(Code::NotFound, format!("no grant is {}", quoted(id)));
        let owner = self
            .node
            .store
            .get(&owner_key(id))
            .await?
            .and_then(|record| record.split::<String>().map(|(tenant, _)| tenant));
        let tenant = owner
            .filter(|tenant| caller.tenant.role == Role::Admin || tenant == caller.tenant.name())
            .ok_or_else(unknown)?;
        self.read_grants(&tenant).await?.1.into_iter().find(|grant| grant.id == id).ok_or_else(unknown)
    }

    /// The caller must be an admin.
    pub async fn decide(
        &self,
        caller: &Caller,
        id: &str,
        verdict: GrantState,
        code: Option<&str>,
    ) -> Result<Grant, Problem> {
        let found = self.find(caller, id).await?;
        if found.tenant == caller.tenant.name() {
            return Err(Problem::new(Code::Forbidden, "an admin cannot decide its own request"));
        }
        let check = |grant: &Grant| match (grant.state, verdict) {
            (GrantState::Pending, _) | (GrantState::Approved, GrantState::Revoked) => Ok(()),
            (state, _) => Err(Problem::new(Code::Conflict, format!("this grant is {}", name_of(&state)))),
        };
        // Before the one-time code, so that a decision which must fail does not use it up.
        check(&found)?;
        if let (GrantState::Approved, Some(secret)) = (verdict, &caller.tenant.totp_secret) {
            totp::spend(&*self.node.store, caller.tenant.name(), &secret.0, code).await?;
        }
        let lasts = if verdict == GrantState::Approved {
            caller.config.grants.duration.0.as_micros() as Micros
        } else {
            0
        };
        self.change_grants(&found.tenant, caller, |grants| {
            let grant = grants
                .iter_mut()
                .find(|grant| grant.id == id)
                .ok_or_else(|| Problem::new(Code::Conflict, "this grant has just lapsed"))?;
            check(grant)?;
            grant.state = verdict;
            grant.decided_by = Some(caller.tenant.name().into());
            grant.expires_at = time_text(self.node.store.now() + lasts);
            Ok(grant.clone())
        })
        .await
    }
}

/// Makes room, if need be, by forgetting the oldest grant that has ended.
fn add_request(grants: &mut Vec<Grant>, request: &Grant) -> Result<Grant, Problem> {
    if grants.len() >= MOST_KEPT
        && let Some(oldest) = grants.iter().position(|grant| !grant.is_open())
    {
        grants.remove(oldest);
    }
    let pending = grants.iter().filter(|grant| grant.state == GrantState::Pending).count();
    if grants.len() >= MOST_KEPT || pending >= MOST_PENDING {
        let detail = format!(
            "a tenant can have {MOST_PENDING} requests waiting, and {MOST_KEPT} grants in all; ask an admin to \
             decide some"
        );
        return Err(Problem::new(Code::QuotaExceeded, detail).retry_after(Duration::from_secs(60)));
    }
    grants.push(request.clone());
    Ok(request.clone())
}
