//! The operator's configuration file.

mod admin_key;
mod audit;
mod check;
mod compile;
mod file;
pub mod guard;
mod layer;
mod load;
mod loaded_files;
mod places;
mod rate;
pub mod roles;
pub mod store;
mod tenant;
mod tls;
pub mod tuning;
pub mod units;
mod upstream;
mod volume;
mod workspace;

pub use admin_key::{KEY_VARIABLE, short_key_warning};
pub use audit::{Audit, CopyTarget};
pub use file::{Config, DEFAULT_LISTEN, Listener, Sandbox, Server};
pub use layer::Waiver;
pub use loaded_files::LoadedFiles;
pub use rate::{RUN_CATEGORY, RateRule, Scope};
pub use tenant::{KeyHash, Quota, Role, Tenant};
pub use tls::Pem;
pub use upstream::Upstream;
pub use workspace::{PROJECT_VOLUME, StdioClient, Toolset};
