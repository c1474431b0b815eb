//! Reserves tokens and money before a model call, and settles once afterwards with the real counts.
//!
//! The store refunds the holds of any owner whose lease expires, which is how it cleans up after a daemon that
//! died. Each reservation is its own owner with its own lease, so one that is never settled is refunded too.

use super::prices::{Price, Prices};
use crate::config::units::{MicroUsd, dollars};
use crate::job::{Code, Problem, check_user, quoted, random_hex};
use crate::layers::{Bill, Caller, TOKENS, USD};
use crate::store::{Amounts, Hold, Micros, Node, Record, time_text};
use crate::usage::Tally;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::Duration;

const MAX_MODEL_BYTES: usize = 256;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct ReservationRequest {
    pub user: Option<String>,
    model: String,
    input_tokens: u32,
    output_tokens: u32,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct Counts {
    input_tokens: u32,
    output_tokens: u32,
}

#[derive(Serialize, JsonSchema)]
pub struct Entry {
    id: String,
    tokens: u64,
    cost_usd: f64,
    /// The model is not in the price table.
    approximate: bool,
    /// Absent once it is settled.
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<String>,
}

/// What settling needs. The prices are those at the time of reserving.
#[derive(Serialize, Deserialize)]
struct Terms {
    /// For input, then for output. This is the stored format.
    prices: [MicroUsd; 2],
    approximate: bool,
}

pub struct Budget<'a> {
    pub node: &'a Node,
    pub caller: Caller,
}

impl Budget<'_> {
    fn key(&self, id: &str) -> String {
        format!("reservation:{}", serde_json::json!([self.caller.tenant.name(), id]))
    }

    fn hold(id: &str) -> Hold {
        Hold { owner: format!("budget-{id}"), id: id.to_owned() }
    }

    pub async fn reserve(&self, request: &ReservationRequest, prices: &Prices) -> Result<Entry, Problem> {
        check_user(request.user.as_deref())?;
        if request.model.len() > MAX_MODEL_BYTES {
            return Err(Problem::invalid("model", format_args!("is longer than {MAX_MODEL_BYTES} bytes")));
        }
        let found = prices.find(&request.model);
        let price = found.model.price();
        let terms = Terms { prices: [price.input, price.output], approximate: !found.is_known };
        let tokens = u64::from(request.input_tokens) + u64::from(request.output_tokens);
        let cost = price.cost(request.input_tokens.into(), request.output_tokens.into());
        for account in self.caller.accounts() {
            if let Some(limit) = account.quota.tokens_per_request
                && tokens > limit
            {
                let why = format!(
                    "together they are {tokens}, and tokens_per_request is {limit} for {}",
                    account.describe()
                );
                return Err(Problem::invalid("input_tokens and output_tokens", why));
            }
        }
        self.node.refund_expired().await?;
        let store = &self.node.store;
        let id = random_hex(16);
        let lifetime = self.caller.config.budget.reservation.0;
        let hold = Self::hold(&id);
        let bill = Bill::new(&self.caller, vec![(&TOKENS, tokens), (&USD, cost)], store.now());
        // Take the lease before the hold, so that a crash between the two cannot leave a hold that never expires.
        store.renew(&hold.owner, lifetime).await?;
        if let Some(index) = store.reserve(&hold, &bill.charges).await? {
            // Nothing is held, so let the lease expire at once.
            store.renew(&hold.owner, Duration::ZERO).await?;
            return Err(bill.refusal(index));
        }
        store.swap(&self.key(&id), None, Some((&Record::join(id.clone(), &terms, &[]), lifetime))).await?;
        let expires_at = Some(time_text(store.now() + lifetime.as_micros() as Micros));
        Ok(Entry { id, tokens, cost_usd: dollars(cost), approximate: terms.approximate, expires_at })
    }

    /// The real counts are charged even where they pass the budget: they have been spent.
    pub async fn settle(&self, id: String, counts: Counts, tally: &Tally) -> Result<Entry, Problem> {
        let record = self.node.store.get(&self.key(&id)).await?;
        let unknown =
            || Problem::new(Code::NotFound, format!("no reservation is {}, or it has expired", quoted(&id)));
        let (Terms { prices: [input, output], approximate }, _) =
            record.as_ref().and_then(Record::split).ok_or_else(unknown)?;
        let tokens = u64::from(counts.input_tokens) + u64::from(counts.output_tokens);
        let cost = Price { input, output }.cost(counts.input_tokens.into(), counts.output_tokens.into());
        // In the order of the hold's charges: tokens and money for the user, if there is one, and for the tenant.
        let amounts = [tokens, cost, tokens, cost];
        if !self.node.store.settle(&Self::hold(&id), &amounts).await? {
            return Err(Problem::new(
                Code::Conflict,
                "this reservation has been settled, or has just expired",
            ));
        }
        tally.add(self.caller.tenant.name(), Amounts { tokens, micro_usd: cost, ..Amounts::default() });
        Ok(Entry { id, tokens, cost_usd: dollars(cost), approximate, expires_at: None })
    }
}
