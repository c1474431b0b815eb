//! Turns a job into the archive that a cell takes, and the cell's archive into files.

use super::proxied;
use crate::archive;
use crate::job::{InputFile, Job, JobResult, MAX_FILES, OutputFile, Problem, WorkPath};
use crate::runtime::Runtime;
use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use wire::channel::memory_file;

pub fn page_bytes() -> u64 {
    nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok().flatten().map_or(4096, |size| size as u64)
}

/// A result whose files are still bytes.
pub struct Ran {
    pub result: JobResult,
    pub files: Vec<InputFile>,
}

impl Ran {
    pub fn into_result(self) -> JobResult {
        let encode = |file: InputFile| OutputFile::new(file.path.as_str().to_owned(), &file.content);
        JobResult { files: self.files.into_iter().map(encode).collect(), ..self.result }
    }
}

pub fn unpackable(error: io::Error) -> Problem {
    Problem::fault(format_args!("cannot pass the job's files: {error}"))
}

/// The code is saved as `file`, if that is given.
pub fn archive(job: &Job, runtime: &Runtime, file: Option<&WorkPath>, argv: &[String]) -> io::Result<File> {
    let (mut argv, mut env) = (argv.to_vec(), runtime.environment(&job.limits));
    if !job.network.is_empty() {
        argv.splice(1..1, proxied::arguments(&runtime.definition.network_args, &job.network));
        env.extend(proxied::variables(&job.network));
        runtime.add_network_variables(&mut env, &job.limits);
    }
    env.extend(job.env.clone());
    let packed = memory_file()?;
    let mut writer = BufWriter::new(&packed);
    archive::append(&mut writer, "", &wire::command::encode(&argv, &env), false)?;
    if let Some(file) = file {
        archive::append(
            &mut writer,
            file.as_str(),
            &source(&job.code, runtime.definition.convert_crlf),
            false,
        )?;
    }
    for input in &job.files {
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

/// A name that is not UTF-8 is made so, and left out in the rare case that it is then too long.
pub fn returned_files(output: &File) -> io::Result<Vec<InputFile>> {
    let file = |(path, extent): (Vec<u8>, archive::Extent)| {
        let path = WorkPath::new(&String::from_utf8_lossy(&path)).ok()?;
        Some(extent.read(output).map(|content| InputFile { path, content, executable: extent.executable }))
    };
    archive::index(output, MAX_FILES + 1)?.into_iter().filter_map(file).collect()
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
