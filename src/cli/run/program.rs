//! The program that `cordon run` is given: its text, its language, and its place among the job's files.

use super::shebang::Shebang;
use crate::cli::files::GivenFile;
use crate::cli::output::{note, shown};
use crate::document::to_utf8;
use crate::job::{Job, MIB, WorkPath};
use crate::runtime::{DEFAULT_LANGUAGE, Definition, Runtimes, SHELL};
use anyhow::{Context, Result, ensure};
use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MAX_CODE_BYTES: u64 = 32 * MIB;

/// Reads a program's source, and converts UTF-16 and UTF-32 to UTF-8. The path `-` means standard input.
pub fn read_program(file: &Path) -> Result<Vec<u8>> {
    let is_stdin = file.as_os_str() == "-";
    let name = if is_stdin { "standard input".to_owned() } else { shown(file) };
    let source: Box<dyn Read> = if is_stdin {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(file).with_context(|| format!("cannot read {name}"))?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_CODE_BYTES + 1).read_to_end(&mut bytes).with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() as u64 <= MAX_CODE_BYTES, "{name} is larger than {MAX_CODE_BYTES} bytes");
    Ok(match to_utf8(&bytes).context(name)? {
        Cow::Borrowed(code) => code.to_vec(),
        Cow::Owned(converted) => declare_utf8(&converted)?,
    })
}

/// Makes Python's `# coding:` line say UTF-8, in a file that has just been converted to it.
fn declare_utf8(code: &[u8]) -> Result<Vec<u8>> {
    let coding_line = regex::bytes::Regex::new(r"\A((?:#.*\n)?#.*?coding[:=][ \t]*)[-\w.]+")?;
    Ok(coding_line.replace(code, b"${1}utf-8").into_owned())
}

/// Sets the language by the file's ending, else by the `#!` line. Gives a note for the case that the job fails.
pub fn choose_language(job: &mut Job, file: Option<&Path>, known: &Runtimes) -> Option<String> {
    let shebang = Shebang::of(&job.code);
    let by_shebang = shebang.iter().flat_map(Shebang::names).find_map(|name| known.name_of(name));
    let name = file.map_or_else(|| "The code".to_owned(), shown);
    if let Some(language) = file.and_then(|file| known.language_of(file)) {
        language.clone_into(&mut job.language);
        let other = by_shebang.filter(|other| *other != language)?;
        return Some(format!(
            "{name} was run as {language}, by its ending. To follow its #! line, pass -l {other}."
        ));
    }
    by_shebang.unwrap_or(DEFAULT_LANGUAGE).clone_into(&mut job.language);
    let guess = |why: &str| format!("{name} is run as Python, since {why}. For another language, pass -l.");
    match (shebang, file) {
        (Some(shebang), _) if by_shebang.is_some() => {
            job.runtime_args = shebang.options;
            for (name, value) in shebang.variables {
                job.env.entry(name).or_insert(value);
            }
        }
        (Some(shebang), _) => {
            note(guess(&format!("its #! line names {}, which is unknown", shown(shebang.program))));
        }
        (None, Some(file)) if file.extension().is_some() => {
            note(guess("its ending is unknown and it has no #! line"));
        }
        (None, Some(_)) => return Some(guess("it has no ending and no #! line")),
        (None, None) => {}
    }
    None
}

/// Gives the job its files. A program that is one of them keeps its path, so that it finds its neighbours.
pub fn add_files(job: &mut Job, file: Option<&Path>, mut given: Vec<GivenFile>, definition: &Definition) {
    let origin = file.and_then(|file| file.canonicalize().ok());
    let copies = || given.iter().enumerate().filter(|(_, given)| Some(&given.origin) == origin.as_ref());
    // Links to the program are copies of it too.
    let itself =
        copies().find(|(_, copy)| copy.origin.ends_with(copy.file.path.as_str())).or(copies().next());
    if let Some((index, copy)) = itself
        && can_be_run_as(&copy.file.path, definition)
    {
        job.save_as = Some(given.remove(index).file.path);
    } else {
        let mut name = definition.file.as_str().to_owned();
        while given.iter().any(|given| given.file.path.as_str().split('/').next() == Some(&name)) {
            name.insert(0, '_');
            job.save_as = WorkPath::new(&name).ok();
        }
    }
    job.files = given.into_iter().map(|given| given.file).collect();
}

/// An interpreter would take a leading `-` for an option, and a compiler goes by the ending.
fn can_be_run_as(path: &WorkPath, definition: &Definition) -> bool {
    let ending = path.as_str().rsplit('.').next().unwrap_or_default();
    !path.as_str().starts_with('-')
        && (definition.compile.is_none() || definition.extensions.iter().any(|own| own == ending))
}

/// The job's other files are data, and are not converted. A shell script among them would be misread.
pub fn note_unconverted_scripts(job: &Job, known: &Runtimes) {
    for file in &job.files {
        let is_script = known.language_of(Path::new(file.path.as_str())) == Some(SHELL);
        let first_line = file.content.split(|byte| *byte == b'\n').next().unwrap_or_default();
        if is_script && first_line.contains(&b'\r') {
            note(format_args!(
                "{} has CR or CRLF line ends, which Bash misreads. Only the program is converted; save it with LF.",
                shown(file.path.as_str())
            ));
        }
    }
}
