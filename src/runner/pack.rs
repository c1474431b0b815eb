//! Turns a job into the archive that a cell takes, and the cell's archive into files.

use super::proxied;
use super::returned::Returned;
use super::source::clean_source;
use crate::archive;
use crate::init::StartOptions;
use crate::job::{Job, JobResult, MAX_FILES, Problem, Size, WorkPath};
use crate::memory_file::memory_file;
use crate::runtime::Runtime;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufWriter, Write};

pub fn page_bytes() -> u64 {
    nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok().flatten().map_or(4096, |size| size as u64)
}

/// A result whose files are still bytes.
pub struct Ran {
    pub result: JobResult,
    pub returned: Returned,
}

pub fn unpackable(error: io::Error) -> Problem {
    Problem::fault(format_args!("cannot pass the job's files: {error}"))
}

/// The code is saved as `file`, if that is given.
pub fn archive(job: &Job, runtime: &Runtime, file: Option<&WorkPath>, argv: &[String]) -> io::Result<File> {
    let (argv, env) = with_network_and_env(job, runtime, argv.to_vec(), runtime.environment(&job.limits));
    let options =
        StartOptions { returned: job.return_files, size: Size::of(&job.limits), ..StartOptions::default() };
    let code = clean_source(&job.code, runtime).code;
    with_command(job, &wire::command::encode(&argv, &env), &options, file.map(|file| (file, &*code)))
}

/// Adds what tells the runtime of the job's proxy, and the job's own variables.
pub fn with_network_and_env(
    job: &Job,
    runtime: &Runtime,
    mut argv: Vec<String>,
    mut env: BTreeMap<String, String>,
) -> (Vec<String>, BTreeMap<String, String>) {
    if !job.network.is_empty() {
        argv.splice(1..1, proxied::arguments(&runtime.definition.network_args, &job.network));
        env.extend(proxied::variables(&job.network));
        runtime.add_network_variables(&mut env, &job.limits);
    }
    env.extend(job.env.clone());
    (argv, env)
}

/// An archive of the command, the code if that is given, and the job's files.
pub fn with_command(
    job: &Job,
    command: &[u8],
    options: &StartOptions,
    code: Option<(&WorkPath, &[u8])>,
) -> io::Result<File> {
    let packed = memory_file()?;
    let mut writer = BufWriter::new(&packed);
    archive::append(&mut writer, "", command, false)?;
    archive::append(&mut writer, "", &serde_json::to_vec(options)?, false)?;
    if job.has_stdin_file {
        archive::append(&mut writer, "", &job.stdin, false)?;
    }
    if let Some((file, code)) = code {
        archive::append(&mut writer, file.as_str(), code, false)?;
    }
    for input in job.files.iter().chain(&job.run_files) {
        archive::append(&mut writer, input.path.as_str(), &input.content, input.executable)?;
    }
    writer.flush()?;
    drop(writer);
    Ok(packed)
}

/// The paths of the given files that the job removed.
pub fn removed_files(output: &File) -> io::Result<Vec<String>> {
    let last = archive::index(output, MAX_FILES + 1)?.pop().filter(|(path, _)| path.is_empty());
    let paths = last.map(|(_, extent)| extent.read(output)).transpose()?.unwrap_or_default();
    Ok(String::from_utf8_lossy(&paths).split_terminator('\0').map(str::to_owned).collect())
}
