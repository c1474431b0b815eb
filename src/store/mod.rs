//! Shared state behind one trait of atomic operations: SQLite for one daemon, Redis for many.

mod changes;
mod clock;
mod condition;
mod interface;
mod node;
mod open;
mod peers;
mod redis;
mod sqlite;
#[cfg(test)]
pub mod tests;
mod usage;

pub use changes::{Changes, Topic};
pub use clock::{Clock, Micros, Period, SteadyClock, SystemClock, time_text};
pub use condition::Condition;
pub use interface::{
    Capacity, Charge, Claimant, Hold, QueueEntry, QueuedJob, Rate, RateState, Record, Store, StoreResult,
};
pub use node::{Node, Reservation};
pub use open::{check, open, socket_path};
pub use peers::{Answers, answer_other_nodes, ask_other_nodes};
pub use usage::{Amounts, DailyUsage, UsageBatch};
