//! Tokens and money: what a model call will take, and reserving that against a tenant's budgets.

mod estimate;
mod prices;
mod reservations;
mod tokenizer;

pub use estimate::{Estimate, EstimateRequest, count_tokens};
pub use prices::Prices;
pub use reservations::{Budget, Counts, Entry, ReservationRequest};
