//! Lists the built-in policies for `src/policy/set.rs`, in the form that the main build script gives them.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=../../policies");
    let mut rows = Vec::new();
    for entry in fs::read_dir(Path::new("../../policies").canonicalize()?)? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            rows.push(format!("({:?}, include_str!({:?}))", entry.file_name(), entry.path()));
        }
    }
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    fs::write(out.join("policies.rs"), format!("&[{}]", rows.join(",")))
}
