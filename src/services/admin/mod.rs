//! What an admin does across tenants and nodes: list and end jobs and sessions, and read usage.
//!
//! No node writes its jobs or sessions to the store for this. The node that gets the request asks the others.

mod local;
mod service;

pub use local::{Kind, LocalWork};
pub use service::{Admin, Page, UsageReport};
