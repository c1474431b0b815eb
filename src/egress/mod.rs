//! A job's only way out: a proxy in the gateway, and the decision of where it may connect.

mod client;
mod ledger;
mod proxy;
mod ranges;
mod request;
mod resolver;
mod rules;
mod sockets;
mod totals;

pub use client::{Client, Fault, Request, Response, tls_connector};
pub use proxy::Proxy;
pub use resolver::SystemResolver;
pub use rules::{Refusal, Rules};
pub use sockets::share_of as sockets_of;
pub use totals::take_totals;
