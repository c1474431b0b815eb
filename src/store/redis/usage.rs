//! Turns usage into the input of `usage.lua`, and its output back into usage.

use crate::store::usage::WRITER_LIFE;
use crate::store::{Amounts, DailyUsage, UsageBatch};
use serde_json::{Value, json};
use std::collections::HashMap;

fn field(name: &str, tenant: &str) -> String {
    format!("{name}:{tenant}")
}

pub fn add_input(batch: &UsageBatch, first_kept_day: &str) -> Value {
    let mut increments = Vec::new();
    for DailyUsage { day, tenant, amounts } in &batch.rows {
        for (name, value) in Amounts::NAMES.into_iter().zip(amounts.values()) {
            if value > 0 {
                increments.push([day.clone(), field(name, tenant), value.to_string()]);
            }
        }
    }
    json!({
        "writer": batch.writer,
        "sequence": batch.sequence,
        "writer_life": WRITER_LIFE.as_micros() as u64,
        "first_kept_day": first_kept_day,
        "increments": increments,
    })
}

pub fn read_input(day: &str, tenant: Option<&str>) -> Value {
    let fields = tenant.map(|tenant| Amounts::NAMES.map(|name| field(name, tenant)));
    json!({ "day": day, "fields": fields })
}

/// An amount that only a newer cordon knows is left out.
pub fn rows(day: &str, fields: &HashMap<String, i64>) -> Vec<DailyUsage> {
    let mut by_tenant: HashMap<&str, [i64; Amounts::NAMES.len()]> = HashMap::new();
    for (field, value) in fields {
        if let Some((name, tenant)) = field.split_once(':')
            && let Some(index) = Amounts::NAMES.iter().position(|known| *known == name)
        {
            by_tenant.entry(tenant).or_default()[index] = *value;
        }
    }
    let mut rows = Vec::new();
    for (tenant, values) in by_tenant {
        let amounts = Amounts::from_values(values);
        rows.push(DailyUsage { day: day.to_owned(), tenant: tenant.to_owned(), amounts });
    }
    rows
}
