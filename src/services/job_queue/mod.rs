//! Jobs that wait in the store, for whichever daemon has room.
//!
//! A job is in its tenant's queue from its 202 until its result is stored. Its [`record`] says how far it is.

mod follow;
mod record;
mod service;
mod unstarted;
mod worker;

pub use follow::follow;
pub use record::JobRef;
pub use service::{JobProgress, JobQueue};
pub use worker::dispatch;
