//! What quotas count: each meter, the charges for a request, and the report of what is left.

use super::caller::{Account, Caller};
use super::concurrency;
use crate::config::Quota;
use crate::config::units::dollars;
use crate::job::{Code, Problem};
use crate::store::{Charge, Micros, Period, Store};
use serde_json::{Map, Value, json};
use std::time::Duration;

/// A counter outlasts its period by this much, for jobs that run across midnight.
const GRACE: Micros = 3_600_000_000;

pub struct Meter {
    name: &'static str,
    pub limit: fn(&Quota) -> Option<u64>,
    period: fn(Micros) -> Period,
    /// An amount in the unit that the configuration has it in.
    shown: fn(u64) -> Value,
}

pub const JOBS: Meter = Meter::daily("jobs_per_day", |quota| quota.jobs_per_day);
pub const CPU: Meter = Meter::daily("cpu_ms_per_day", |quota| quota.cpu_ms_per_day);
pub const TOKENS: Meter = Meter::daily("tokens_per_day", |quota| quota.tokens_per_day);
pub const USD: Meter = Meter {
    name: "usd_per_month",
    limit: |quota| quota.usd_per_month,
    period: Period::month,
    shown: |amount| dollars(amount).into(),
};

impl Meter {
    const fn daily(name: &'static str, limit: fn(&Quota) -> Option<u64>) -> Self {
        Self { name, limit, period: Period::day, shown: |amount| amount.into() }
    }

    pub fn key(&self, account: &Account, now: Micros) -> String {
        account.key(self.name, &(self.period)(now).name)
    }

    pub fn exceeded(&self, account: &Account, needed: u64, now: Micros) -> Problem {
        let period = (self.period)(now);
        let limit = (self.shown)((self.limit)(account.quota).unwrap_or(0));
        let needed = (self.shown)(needed);
        let detail = format!(
            "{} is {limit} for {}, and has no room for {needed} more; it resets at {}",
            self.name,
            account.describe(),
            period.end_text()
        );
        Problem::new(Code::QuotaExceeded, detail)
            .retry_after(Duration::from_micros((period.end - now) as u64))
    }
}

/// What a request must reserve: each amount for its user, if it has one, then each for its tenant.
pub struct Bill<'a> {
    pub charges: Vec<Charge>,
    accounts: Vec<Account<'a>>,
    wanted: Vec<(&'static Meter, u64)>,
    now: Micros,
}

impl<'a> Bill<'a> {
    pub fn new(caller: &'a Caller, wanted: Vec<(&'static Meter, u64)>, now: Micros) -> Self {
        let accounts = caller.accounts();
        let charge = |account: &Account, (meter, amount): &(&Meter, u64)| Charge {
            key: meter.key(account, now),
            amount: *amount,
            limit: (meter.limit)(account.quota),
            expires: (meter.period)(now).end + GRACE,
        };
        let charges = accounts
            .iter()
            .flat_map(|account| wanted.iter().map(move |want| charge(account, want)))
            .collect();
        Self { charges, accounts, wanted, now }
    }

    /// The refusal for the charge at `index`, which did not fit.
    pub fn refusal(&self, index: usize) -> Problem {
        let (meter, amount) = self.wanted[index % self.wanted.len()];
        meter.exceeded(&self.accounts[index / self.wanted.len()], amount, self.now)
    }
}

fn entry(used: u64, limit: Option<u64>, shown: fn(u64) -> Value) -> Value {
    let left = limit.map(|limit| limit.saturating_sub(used));
    json!({ "used": shown(used), "limit": limit.map(shown), "left": left.map(shown) })
}

/// What the caller's tenant and user have used and have left. Reserved amounts count as used.
pub async fn usage(store: &dyn Store, caller: &Caller, running_here: u64) -> Result<Value, Problem> {
    let now = store.now();
    let meters = [JOBS, CPU, TOKENS, USD];
    let mut reply = json!({ "tenant": caller.tenant.name(), "plan": caller.tenant.plan() });
    for account in caller.accounts() {
        let keys: Vec<_> =
            meters.iter().map(|meter| meter.key(&account, now)).chain([concurrency::key(&account)]).collect();
        let used = store.counters(&keys).await?;
        let mut quota = Map::from_iter([(
            "tokens_per_request".into(),
            json!({ "limit": account.quota.tokens_per_request }),
        )]);
        for (meter, used) in meters.iter().zip(&used) {
            quota.insert(meter.name.into(), entry(*used, (meter.limit)(account.quota), meter.shown));
            quota[meter.name]["resets_at"] = (meter.period)(now).end_text().into();
        }
        // Jobs at once are counted in the store only where they are limited.
        match (account.quota.concurrent, used.last(), account.user) {
            (Some(limit), Some(used), _) => {
                quota.insert("concurrent".into(), entry(*used, Some(limit), Value::from))
            }
            (_, _, None) => quota.insert("concurrent".into(), entry(running_here, None, Value::from)),
            _ => None,
        };
        match account.user {
            Some(user) => reply["user"] = json!({ "name": user, "quota": quota }),
            None => reply["quota"] = quota.into(),
        }
    }
    Ok(reply)
}
