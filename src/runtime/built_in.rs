//! The files of `runtimes/`, which are built into the binary.

pub const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/runtimes.rs"));

/// Where cells see the files of `runtimes/NAME/`.
pub const HELPER_FOLDER: &str = "/run/cordon/runtimes";

/// The last folder on a session's `PATH`.
pub const SESSION_COMMANDS_FOLDER: &str = "/run/cordon/bin";

/// Each built-in helper's path beneath [`HELPER_FOLDER`], and its content.
pub fn helper_files() -> impl Iterator<Item = (&'static str, &'static [u8])> {
    let texts = BUILT_IN.iter().filter(|(name, _)| name.contains('/'));
    texts
        .map(|(name, text)| (*name, text.as_bytes()))
        .chain([("python/libcordon_fork.so", privileged::FORK_LIBRARY)])
}
