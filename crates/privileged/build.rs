//! Compiles `fork_library/` to a shared library, for the binary to embed.
//!
//! Stable Cargo cannot hand one crate's shared library to another, so this runs the compiler itself. The library
//! names no C library, and so works with whichever one the interpreter has loaded.

use std::env;
use std::path::Path;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=fork_library");
    println!("cargo::rerun-if-changed=src/sys/job.rs");
    println!("cargo::rerun-if-env-changed=RUSTC_WORKSPACE_WRAPPER");
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    let required = |name| variable(name).expect("cargo sets it");

    // Under `cargo clippy` the wrapper is clippy, which then checks the library too.
    let mut compiler = variable("RUSTC_WORKSPACE_WRAPPER").into_iter().chain([required("RUSTC")]);
    let mut command = Command::new(compiler.next().expect("there is a compiler"));
    command.args(compiler);
    command.args([
        "fork_library/lib.rs",
        "--crate-name=cordon_fork",
        "--crate-type=cdylib",
        "--edition=2024",
    ]);
    command.args(["-Copt-level=s", "-Clto", "-Cpanic=abort", "-Cstrip=symbols"]);
    command.args(["-Ctarget-feature=-crt-static", "-Clink-arg=-nostartfiles"]);
    command.arg("--target").arg(required("TARGET"));
    command.arg("-o").arg(Path::new(&required("OUT_DIR")).join("libcordon_fork.so"));
    if let Some(linker) = variable("RUSTC_LINKER") {
        command.arg(format!("-Clinker={}", linker.display()));
    }
    assert!(command.status().expect("cannot run rustc").success(), "cannot compile fork_library");
}
