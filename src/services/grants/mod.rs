//! Grants: a tool for a while, to a caller whose role lacks it.

mod service;
mod totp;

pub use service::{Grant, GrantRequest, GrantState, Grants};
