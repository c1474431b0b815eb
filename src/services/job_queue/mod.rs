//! Jobs that wait in the store, for whichever daemon has room.
//!
//! A job is in its tenant's queue from its 202 until its result is stored and any [`callback`] has been tried.
//! Its [`record`] says how far it is.

mod callback;
mod follow;
mod listing;
mod noted;
mod overview;
pub mod payload;
mod provenance;
mod record;
mod service;
mod unstarted;
mod worker;

pub use callback::{CALLBACK_TIMEOUT, CALLBACK_TRIES};
pub use follow::follow;
pub use noted::NotedJob;
pub use payload::Extras;
pub use provenance::Provenance;
pub use record::JobRef;
pub use service::{JobProgress, JobQueue};
pub use worker::dispatch;
