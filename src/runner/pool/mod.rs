//! Warm starts: which cells wait for jobs, and which templates are kept.
//!
//! These are state machines with no clock and no I/O. They are told the time and what has happened, and give the
//! requests to send to the supervisor, which only caps how many cells and templates can exist.

mod eviction;
mod planner;
mod pools;
mod templates;

pub use planner::{Placement, Planner, PoolSettings, PoolStatus};
pub use pools::PoolKey;
pub use templates::{TemplateKey, UnusableTemplate};
