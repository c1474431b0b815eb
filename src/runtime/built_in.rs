//! The files of `runtimes/`, which are built into the binary.

pub const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/runtimes.rs"));

/// Where cells see the files of `runtimes/NAME/`.
pub const HELPER_FOLDER: &str = "/run/cordon/runtimes";

/// Each built-in helper's path beneath [`HELPER_FOLDER`], and its text.
pub fn helper_files() -> impl Iterator<Item = (&'static str, &'static str)> {
    BUILT_IN.iter().copied().filter(|(name, _)| name.contains('/'))
}
