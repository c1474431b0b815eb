//! Environments: named, read-only sets of libraries or whole images, as they are stored. `cordon env` makes them.

mod cell_files;
mod manifest;
pub mod report;
mod store;

pub use cell_files::identity_entries;
pub use manifest::{ImageRecord, Manifest, NpmRecord, PythonRecord};
pub use store::{Build, MOST_BUILDS, REVISION_LINK, Store, check_name};

/// Where cells see a build's [`Build::files`].
pub const MOUNT_POINT: &str = "/run/cordon/environment";
/// The virtual environment, among those files.
pub const PYTHON_FOLDER: &str = "python";
/// The npm packages, among those files. Cells also find them at `/node_modules`.
pub const NODE_FOLDER: &str = "node_modules";
