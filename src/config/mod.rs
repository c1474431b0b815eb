//! The operator's configuration file.

mod attached;
mod check;
mod file;
pub mod guard;
mod layer;
mod load;
mod places;
mod rate;
pub mod roles;
pub mod store;
mod tenant;
mod tls;
pub mod tuning;
pub mod units;
mod upstream;

pub use attached::Attached;
pub use file::{Config, DEFAULT_LISTEN, Listener, Sandbox, Server};
pub use layer::Layer;
pub use rate::{RUN_CATEGORY, RateRule, Scope};
pub use tenant::{KeyHash, Quota, Role, Tenant};
pub use tls::Pem;
pub use upstream::Upstream;
