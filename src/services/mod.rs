//! What the gateway can do, in no protocol's terms. Each service is a struct that holds what it uses.

pub mod active_jobs;
pub mod admin;
pub mod batch_budget;
pub mod cpu_pool;
pub mod environments;
pub mod grants;
pub mod job_events;
pub mod job_queue;
mod jobs;
pub mod json;
mod keys;
pub mod languages;
pub mod moderation;
mod network;
pub mod overview;
mod refusals;
mod registry;
pub mod rejection;
pub mod sessions;
mod shutdown;
mod snapshot;
mod status;
pub mod tools;

pub use jobs::Jobs;
pub use keys::Keys;
pub use refusals::Refusals;
pub use registry::Services;
pub use shutdown::Shutdown;
pub use snapshot::{CurrentSnapshot, Snapshot};
pub use status::Monitor;
