//! Rate limits: for the tenant, for its user, and for everyone.

use super::admission::{Admission, Next, RateReport, ToolTerms};
use super::caller::Caller;
use crate::config::{RateRule, Scope};
use crate::job::{Code, Problem, name_of, random_hex};
use crate::store::{Node, Rate};

/// The rates that apply to one request.
#[derive(Default)]
struct Applicable {
    /// Names this request in the store, so that it can be uncounted.
    id: String,
    names: Vec<String>,
    rates: Vec<Rate>,
}

/// Counts a request that passes no other layer.
pub async fn take_for_request(node: &Node, caller: &Caller, category: &str) -> Result<(), Problem> {
    check(&take(node, &applicable(caller, category, None)).await?)
}

/// Counts the work, and uncounts it if an inner layer refuses it before any attempt.
pub async fn around<T>(node: &Node, admission: &Admission, next: Next<'_, T>) -> Result<T, Problem> {
    let applicable = applicable(&admission.caller, &admission.category, admission.tool.as_ref());
    let reports = take(node, &applicable).await?;
    let allowed = check(&reports);
    // A refusal has the `RateLimit` headers too.
    admission.ledger().rates = reports;
    allowed?;
    let outcome = next.await;
    let refused = outcome.is_err() && admission.ledger().attempts == 0;
    if refused
        && !applicable.rates.is_empty()
        && node.store.return_rates(&applicable.id, &applicable.rates).await.is_ok()
    {
        for report in &mut admission.ledger().rates {
            report.state.remaining += 1;
        }
    }
    outcome
}

/// Counts the request against every rate if all have room, and reports on each either way.
async fn take(node: &Node, applicable: &Applicable) -> Result<Vec<RateReport>, Problem> {
    let Applicable { id, names, rates } = applicable;
    let mut reports = Vec::new();
    if rates.is_empty() {
        return Ok(reports);
    }
    let states = node.store.take_rates(id, rates).await?;
    for ((name, rate), state) in names.iter().zip(rates).zip(states) {
        reports.push(RateReport { name: name.clone(), quota: rate.requests, window: rate.per, state });
    }
    Ok(reports)
}

/// Fails if any rate was full, naming the one with the longest wait.
fn check(reports: &[RateReport]) -> Result<(), Problem> {
    let longest =
        reports.iter().filter(|report| !report.state.had_room).max_by_key(|report| report.state.next);
    let Some(RateReport { name, quota, window, state }) = longest else { return Ok(()) };
    let window = humantime::format_duration(*window);
    let detail = format!("the rate {name:?} allows {quota} requests in {window}");
    Err(Problem::new(Code::RateLimited, detail).retry_after(state.next))
}

fn applicable(caller: &Caller, category: &str, tool: Option<&ToolTerms>) -> Applicable {
    let tool_rule = match tool {
        Some(ToolTerms { name, rate: Some(rate), .. }) => {
            Some(RateRule { category: Some(format!("tool:{name}")), ..rate.clone() })
        }
        _ => None,
    };
    let mut rules = caller.config.rates(&caller.tenant, category);
    rules.extend(&tool_rule);
    let mut applicable = Applicable::default();
    for (index, rule) in rules.iter().enumerate() {
        let RateRule { category, scope, requests, per, burst } = rule;
        let (tenant, user) = match (scope, caller.user.as_deref()) {
            (Scope::Global, _) => (None, None),
            (Scope::Tenant, _) => (Some(caller.tenant.name()), None),
            (Scope::User, Some(user)) => (Some(caller.tenant.name()), Some(user)),
            (Scope::User, None) => continue,
        };
        // Rules with the same category and scope are told apart by their order.
        let earlier = rules[..index]
            .iter()
            .filter(|other| other.category == *category && other.scope == *scope)
            .count();
        // The key leaves out the rule's numbers, so that changing them keeps the count.
        let key = serde_json::json!([category, earlier, burst.is_some(), tenant, user]).to_string();
        let mut name = category.as_deref().unwrap_or("all").to_owned();
        if *scope != Scope::Tenant {
            name += &format!("-{}", name_of(scope));
        }
        if earlier > 0 {
            name += &format!("-{}", earlier + 1);
        }
        applicable.names.push(name);
        applicable.rates.push(Rate { key, requests: *requests, per: *per, burst: *burst });
    }
    if !applicable.rates.is_empty() {
        applicable.id = random_hex(8);
    }
    applicable
}
