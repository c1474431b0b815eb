//! The operator's configuration file.

mod admin_key;
mod api_key;
mod check;
mod compile;
mod file;
pub mod guard;
mod layer;
mod load;
mod loaded_files;
mod places;
mod plan;
mod rate;
pub mod roles;
pub mod store;
mod tenant;
mod tenant_check;
mod tenant_folder;
mod tenant_list;
mod tls;
pub mod tuning;
pub mod units;
mod upstream;
mod usage;
mod volume;
mod workspace;

pub use admin_key::{KEY_VARIABLE, short_key_warning};
pub use api_key::{ApiKey, Expiry, KeyHash};
pub use file::{Config, DEFAULT_LISTEN, Listener, Sandbox, Server};
pub use layer::Waiver;
pub use loaded_files::LoadedFiles;
pub use rate::{RUN_CATEGORY, RateRule, Scope};
pub use tenant::{Quota, Role, Tenant, check_label};
pub use tls::Pem;
pub use upstream::Upstream;
pub use workspace::{PROJECT_VOLUME, StdioClient, Toolset};
