//! Makes cordon's compilers and runtimes judge a program as SandboxFusion's do.
//!
//! A language that is not named here needs nothing, since SandboxFusion runs it with no options. Where an operator's
//! runtime file has no place for the arguments, the request is refused: it would be judged by other rules.

use crate::runtime::Runtime;

const NO_TYPE_CHECKS: &str = "// @ts-nocheck\n";

pub fn compiler_args(runtime: &Runtime) -> Vec<String> {
    let args: &[&str] = match runtime.name.as_str() {
        // SandboxFusion names the standard, and does not optimise.
        "cpp" => &["-std=c++17", "-O0"],
        // SandboxFusion gives `rustc` no options, and these are the defaults. They include checks for overflow.
        "rust" => &["--edition=2015", "-Copt-level=0", "-Cdebug-assertions=on"],
        _ => &[],
    };
    args.iter().map(|arg| arg.to_string()).collect()
}

pub fn runtime_args(runtime: &Runtime) -> Vec<String> {
    if runtime.name == "java" { vec!["-ea".to_owned()] } else { Vec::new() }
}

pub fn source(runtime: &Runtime, code: String) -> String {
    let text = code.strip_prefix('\u{FEFF}').unwrap_or(&code);
    match runtime.name.as_str() {
        "php" => with_php_tag(text),
        "typescript" => without_type_checks(text),
        _ => code,
    }
}

/// SandboxFusion takes PHP with or without its opening tag, and drops the white space before it.
fn with_php_tag(code: &str) -> String {
    let code = code.trim_start();
    if code.starts_with("<?php") { code.to_owned() } else { format!("<?php\n{code}") }
}

/// SandboxFusion runs TypeScript with `tsx`, which does not check types.
fn without_type_checks(code: &str) -> String {
    // A `#!` line is allowed only as the first line, so it becomes a comment.
    let comment = if code.starts_with("#!") { "//" } else { "" };
    format!("{NO_TYPE_CHECKS}{comment}{code}")
}
