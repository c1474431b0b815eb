//! Gets a cgroup of its own from systemd, where this process was started in a shared one.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// The arguments cross `systemd-run` in numbered variables, since it may expand `$` in its own.
const ARGUMENT: &str = "CORDON_SCOPE_ARG_";

fn passed_arguments() -> Vec<OsString> {
    (0..).map_while(|index| env::var_os(format!("{ARGUMENT}{index}"))).collect()
}

/// This command's arguments, from before it moved if it did.
pub fn arguments() -> Vec<OsString> {
    let passed = passed_arguments();
    if !passed.is_empty() && env::args_os().len() == 1 { passed } else { env::args_os().collect() }
}

/// Starts this command anew in a delegated scope, if it needs one and can have one. Otherwise it returns,
/// and building the sandbox says what is missing.
pub fn ensure_cgroup() {
    let is_service = ["NOTIFY_SOCKET", "LISTEN_FDS"].iter().any(|name| env::var_os(name).is_some());
    if crate::host::make_room_for_cgroups()
        || is_service
        || !passed_arguments().is_empty()
        || !sd_notify::booted().unwrap_or(false)
    {
        return;
    }
    let scope = || {
        let mut command = Command::new("systemd-run");
        let user = nix::unistd::geteuid();
        if !user.is_root() {
            // MCP clients start their servers without it, and it is how the user's manager is found.
            let folder = env::var_os("XDG_RUNTIME_DIR").unwrap_or_else(|| format!("/run/user/{user}").into());
            command.arg("--user").env("XDG_RUNTIME_DIR", folder);
        }
        command.args([
            "--scope",
            "--quiet",
            "--collect",
            "--no-ask-password",
            "--description=cordon",
            "-p",
            "Delegate=yes",
            "--",
        ]);
        command
    };
    // Tried first, since a failure after the exec could no longer be explained.
    let tried = scope().arg("true").stdin(Stdio::null()).stderr(Stdio::null()).status();
    if tried.is_ok_and(|status| status.success())
        && let Ok(program) = env::current_exe()
    {
        let arguments =
            env::args_os().enumerate().map(|(index, argument)| (format!("{ARGUMENT}{index}"), argument));
        tracing::warn!("cannot move to a cgroup of its own: {}", scope().arg(program).envs(arguments).exec());
    }
}
