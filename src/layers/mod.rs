//! What surrounds all work, one layer in each file. [`Stack`] puts them in order.
//!
//! Admission ([`Admitter`]) knows only the caller, the category and the cost. Execution knows the work: a
//! [`Submission`] is a job for a cell, and a [`Task`] is work that the gateway does itself.
//!
//! [`Idempotency`] and [`AbuseMonitor`] come before the stack, since they apply to a whole request.

mod abuse;
mod admission;
mod admitter;
mod allowance;
mod audit;
mod breaker;
mod caller;
mod concurrency;
mod idempotency;
mod meter;
mod metrics;
mod progress;
mod queue;
mod quota;
mod rate;
mod repeat;
mod report;
mod retry;
mod scheduler;
mod stack;
mod submission;
mod task;
#[cfg(test)]
mod testing;
mod unsent;

pub use abuse::AbuseMonitor;
pub use admission::{Admission, Cost, RateReport, Receipt, ToolTerms};
pub use admitter::Admitter;
pub use breaker::Breakers;
pub use caller::{Caller, Origin};
pub use idempotency::{Claim, Idempotency, Key, Operation, StoredReply};
pub use meter::{Bill, TOKENS, USD, usage};
pub use metrics::Metrics;
pub use progress::{EndedBy, Progress};
pub use queue::Queue;
pub use quota::Used;
pub use report::Reportable;
pub use retry::delays;
pub use stack::Stack;
pub use submission::{Executor, JobOutcome, Submission};
pub use task::{Task, TaskKind, TaskResult, TaskWork};
pub use unsent::{Unsent, UnsentReplies};
