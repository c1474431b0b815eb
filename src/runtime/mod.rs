//! Languages: what a data file says of each, and where its interpreter is on this host.

mod build_script;
mod built_in;
mod cache_commands;
mod command;
mod definition;
mod find;
mod in_environment;
mod installed;
mod options;
mod outline;
pub mod packages;
mod precedence;
mod runtimes;
mod shared_cache;
mod shim;
mod size;
mod warm;

pub use built_in::{HELPER_FOLDER, SESSION_COMMANDS_FOLDER, helper_files};
pub use command::CommandInputs;
pub use definition::{Compile, Definition, RuntimeChoice};
pub use find::in_cell as find_in_cell;
pub use find::matching;
pub use in_environment::USUAL_IMAGE_PATH;
pub use installed::{Runtime, is_module_name};
pub use outline::outline;
pub use runtimes::{DEFAULT_LANGUAGE, Runtimes, SHELL, Sources};
pub use shared_cache::{CACHES_FOLDER, CACHES_IN_STATE, WRAPPERS_FOLDER};
pub use warm::{Mode, Preload, Warm};
pub use wire::catalog::Preloads;
