//! Embeds the data folders in the binary, so that adding a policy, language or tool needs no change to Rust code.
//!
//! For each folder it writes `$OUT_DIR/FOLDER.rs`, a slice of `(relative path, contents)` for `include!`.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    for folder in ["guard", "policies", "recipes", "runtimes", "tools"] {
        println!("cargo::rerun-if-changed={folder}");
        let mut rows = rows(Path::new(folder), Path::new(""))?;
        rows.sort();
        fs::write(out.join(format!("{folder}.rs")), format!("&[{}]", rows.join(",")))?;
    }
    Ok(())
}

/// One slice element, as Rust source, for each file beneath `root/subfolder`.
fn rows(root: &Path, subfolder: &Path) -> io::Result<Vec<String>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(root.join(subfolder))? {
        let entry = entry?;
        let name = subfolder.join(entry.file_name());
        if entry.file_name().to_string_lossy().starts_with(['.', '_']) {
            continue;
        } else if entry.file_type()?.is_dir() {
            found.extend(rows(root, &name)?);
        } else {
            found.push(format!(
                "({name:?}, include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), \"/\", {:?})))",
                entry.path()
            ));
        }
    }
    Ok(found)
}
