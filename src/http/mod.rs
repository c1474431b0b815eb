//! Serves HTTP for any protocol: listeners, connections, keys, bodies, events and back-pressure.
//!
//! [`router`] lists the steps that a request passes before its handler.

mod auth;
mod backpressure;
pub mod body;
mod body_budget;
pub mod browsers;
mod connection;
pub mod events;
pub mod forward;
pub mod idempotency;
mod openapi;
mod preview_domain;
mod protocol;
mod query;
pub mod relay;
pub mod reply;
mod route;
mod router;
mod server;
mod state;

pub use auth::{Identified, given_key};
pub use connection::Peer;
pub use preview_domain::preview_subdomain;
pub use protocol::Protocol;
pub use route::{BYTES, JSON, Needs, Route, TAR, relay_route, route};
pub use router::router;
pub use server::{Listener, Server};
pub use state::RouterState;
