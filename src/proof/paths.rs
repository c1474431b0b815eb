//! Tries a policy's Landlock rules on a scratch copy of its folders, built with the code that cells use.

use super::report::{Disagreement, Proof};
use crate::confinement::path_rules;
use crate::job::name_of;
use crate::policy::{Paths, Policy, RUNTIME_PATHS, Right};
use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use privileged::confine::{Scope, drop_capabilities, restrict_self};
use privileged::sys::{for_main_crate::probe, process::Fork};
use std::collections::BTreeSet;
use std::ffi::{CStr, CString};
use std::fs;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::{ffi::OsStringExt, fs::PermissionsExt};
use std::path::{Path, PathBuf};
use wire::channel::Channel;

/// Tried whether or not the policy names them.
const ALWAYS_TRIED: [&str; 9] =
    ["/", "/work", "/tmp", "/home/job", "/dev", "/etc", "/proc", "/elsewhere", RUNTIME_PATHS];
const PROBE: &str = "cordon-probe";

pub fn try_all(policy: &Policy, proof: &mut Proof) -> Result<()> {
    let abi =
        probe::landlock_abi().context("this kernel has no Landlock, so the paths cannot be enforced")?;
    let scratch = tempfile::tempdir().context("cannot create a scratch folder")?;
    let in_scratch = |path: &str| scratch.path().join(path.trim_start_matches('/'));
    let named = policy.paths.lists().into_values().flatten().chain(ALWAYS_TRIED);
    let folders: BTreeSet<String> =
        named.flat_map(|path| [path.to_owned(), format!("{}/inside", path.trim_end_matches('/'))]).collect();
    for folder in &folders {
        let probe = in_scratch(folder).join(PROBE);
        fs::create_dir_all(in_scratch(folder))?;
        // The probe is in no executable format, so an `execve` that Landlock allows fails with `ENOEXEC`.
        fs::write(&probe, "probe")?;
        fs::set_permissions(&probe, fs::Permissions::from_mode(0o700))?;
    }
    ensure!(
        is_allowed(Right::Execute, &in_scratch("/")),
        "the temporary folder is mounted noexec; set TMPDIR to another"
    );
    let mut scratch_paths = Paths::default();
    for (right, paths) in policy.paths.lists() {
        for path in paths {
            scratch_paths.add(right, &in_scratch(path).to_string_lossy());
        }
    }

    let trials: Vec<(Right, &String)> =
        folders.iter().flat_map(|folder| Right::ALL.map(|right| (right, folder))).collect();
    let (ours, theirs) = Channel::pair()?;
    let confined = || -> Result<()> {
        drop_capabilities()?;
        restrict_self(abi, &path_rules(&scratch_paths), Scope::OwnDomain)?;
        for (right, folder) in &trials {
            theirs.send(&is_allowed(*right, &in_scratch(folder)))?;
        }
        Ok(())
    };
    let pid = Fork { keep: vec![theirs.as_fd().as_raw_fd()], ..Fork::default() }
        .run(|| i32::from(confined().is_err()))?;
    drop(theirs);
    let answers: Vec<bool> = std::iter::from_fn(|| ours.receive().ok()).collect();
    nix::sys::wait::waitpid(pid, None)?;
    ensure!(answers.len() == trials.len(), "cannot enforce the Landlock ruleset");

    proof.paths_tried = trials.len();
    let word = |allowed| if allowed { "allow" } else { "refuse" }.to_owned();
    for ((right, folder), allowed) in trials.into_iter().zip(answers) {
        if allowed != policy.paths.grants(right, folder) {
            proof.disagreements.push(Disagreement {
                subject: format!("{} {folder}", name_of(&right)),
                file: word(!allowed),
                kernel: word(allowed),
            });
        }
    }
    Ok(())
}

fn is_allowed(right: Right, folder: &Path) -> bool {
    let probe: PathBuf = folder.join(PROBE);
    match right {
        Right::List => fs::read_dir(folder).is_ok(),
        Right::Read => fs::File::open(probe).is_ok(),
        Right::Write => {
            fs::File::options().append(true).open(&probe).is_ok()
                || fs::File::create_new(probe.with_extension("new")).is_ok()
        }
        Right::Execute => CString::new(probe.into_os_string().into_vec())
            .is_ok_and(|path| nix::unistd::execve::<_, &CStr>(&path, &[&path], &[]) == Err(Errno::ENOEXEC)),
    }
}
