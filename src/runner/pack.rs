//! Turns a job into the archive that a cell takes, and the cell's archive into files.

use super::proxied;
use super::returned::Returned;
use crate::archive;
use crate::init::StartOptions;
use crate::job::{Job, JobResult, MAX_FILES, Problem, Size, WorkPath};
use crate::memory_file::memory_file;
use crate::runtime::Runtime;
use std::borrow::Cow;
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
    let code = source(&job.code, runtime.definition.convert_crlf);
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

/// The code without what an editor added. Line ends are converted only if every one is CRLF.
fn source(code: &[u8], convert_crlf: bool) -> Cow<'_, [u8]> {
    let code = code.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(code);
    let lines = || code.split_inclusive(|byte| *byte == b'\n');
    if !convert_crlf || !lines().all(|line| line.ends_with(b"\r\n") || !line.ends_with(b"\n")) {
        return Cow::Borrowed(code);
    }
    let converted =
        lines().flat_map(|line| line.strip_suffix(b"\r\n").map_or([line, b""], |text| [text, b"\n"]));
    Cow::Owned(converted.flatten().copied().collect())
}

/// The paths of the given files that the job removed.
pub fn removed_files(output: &File) -> io::Result<Vec<String>> {
    let last = archive::index(output, MAX_FILES + 1)?.pop().filter(|(path, _)| path.is_empty());
    let paths = last.map(|(_, extent)| extent.read(output)).transpose()?.unwrap_or_default();
    Ok(String::from_utf8_lossy(&paths).split_terminator('\0').map(str::to_owned).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_saved_with_crlf_throughout_is_converted() {
        assert_eq!(&*source(b"\xEF\xBB\xBFa\r\nb\r\nc", true), b"a\nb\nc");
        assert_eq!(&*source(b"a\r\nb\n", true), b"a\r\nb\n");
        assert_eq!(&*source(b"a\r\n", false), b"a\r\n");
    }
}
