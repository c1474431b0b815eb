//! Turns a submission into a request for a queued job.

use super::errors::Refusal;
use super::languages::{self, MULTI_FILE, Offered};
use super::limits::SubmissionLimits;
use super::params::Params;
use super::submitted::Submitted;
use super::zip;
use crate::job::{FileRequest, InputFile, NetworkChoice, ReturnFiles, RunRequest, WorkPath};
use crate::layers::Caller;
use crate::services::job_queue::Extras;
use crate::settings::Settings;
use base64::{Engine, engine::general_purpose::STANDARD};

const MAX_OPTIONS_CHARS: usize = 512;

pub struct Translated {
    pub request: RunRequest,
    /// Without its note.
    pub extras: Extras,
    /// Without its language's name and its time of creation.
    pub submitted: Submitted,
}

/// The code to run, and the files beside it.
#[derive(Default)]
struct Program {
    code: Vec<u8>,
    files: Vec<InputFile>,
    save_as: Option<WorkPath>,
    build_script: Option<WorkPath>,
}

pub fn translate(
    mut params: Params,
    is_base64: bool,
    caller: &Caller,
    settings: &Settings,
) -> Result<Translated, Refusal> {
    let language = read_language(&mut params, &languages::offered(settings, caller)?);
    let is_multi_file = matches!(language, Some((MULTI_FILE, _)));
    let source_code = params.bytes("source_code", is_base64);
    let has_source = source_code.as_ref().is_some_and(|code| !code.trim_ascii().is_empty());
    if has_source == is_multi_file {
        params.refuse("source_code", if is_multi_file { "must be blank" } else { "can't be blank" });
    }
    let zip = params.bytes("additional_files", true);
    let files = match zip.as_deref() {
        None | Some([]) => Ok(Vec::new()),
        Some(zip) => zip::unpack(zip),
    };
    let program = files.and_then(|files| match language {
        Some((MULTI_FILE, _)) => multi_file(files),
        Some((_, offered)) => single_file(source_code.clone().unwrap_or_default(), files, offered),
        None => Ok(Program::default()),
    });
    let program = program.unwrap_or_else(|why| {
        params.refuse("additional_files", why);
        Program::default()
    });
    let (compiler_options, mut compiler_args) = read_words(&mut params, "compiler_options");
    let (command_line_arguments, args) = read_words(&mut params, "command_line_arguments");
    if let Some((_, Offered { runtime, .. })) = language {
        if runtime.definition.compile.is_none() && !compiler_args.is_empty() {
            params.refuse(
                "compiler_options",
                "setting compiler options is only allowed for compiled languages",
            );
        }
        // The runtime compiles every source among the files, and one that is named twice would not link.
        compiler_args.retain(|word| !names_a_source(word, &program.files, &runtime.definition.extensions));
    }
    let enable_network = params.flag("enable_network");
    if enable_network && caller.tenant.egress.is_empty() {
        params
            .refuse("enable_network", "enabling network is not allowed: this tenant's egress list is empty");
    }
    let encode = |bytes: Option<Vec<u8>>| bytes.map(|bytes| STANDARD.encode(bytes));
    let submitted = Submitted {
        language_id: language.map_or(0, |(id, _)| id),
        language_name: String::new(),
        source_code: encode(source_code),
        stdin: encode(params.bytes("stdin", is_base64)),
        expected_output: encode(params.bytes("expected_output", is_base64)),
        additional_files: encode(zip),
        compiler_options,
        command_line_arguments,
        redirect_stderr_to_stdout: params.flag("redirect_stderr_to_stdout"),
        enable_network,
        callback_url: params.filled_text("callback_url"),
        created_at: 0,
        limits: SubmissionLimits::read(&mut params, caller),
    };
    params.finish()?;

    let Program { code, files, save_as, build_script } = program;
    let request = RunRequest {
        language: language.map(|(_, offered)| offered.runtime.name.clone()).unwrap_or_default(),
        code: String::from_utf8_lossy(&code).into_owned(),
        stdin_base64: submitted.stdin.clone(),
        expected_output_base64: submitted.expected_output.clone(),
        args: Some(args),
        compiler_args: Some(compiler_args),
        files: Some(files.into_iter().map(file_request).collect()),
        limits: Some(submitted.limits.for_job(caller)),
        network: if enable_network {
            Some(NetworkChoice { allow: Some(caller.tenant.egress.clone()) })
        } else {
            None
        },
        return_files: Some(ReturnFiles::None),
        ..RunRequest::default()
    };
    let extras = Extras {
        save_as,
        code_base64: if request.code.as_bytes() == code { None } else { Some(STANDARD.encode(code)) },
        build_script,
        merges_stderr: submitted.redirect_stderr_to_stdout,
        runs: Some(submitted.limits.number_of_runs),
        callback_url: submitted.callback_url.clone(),
        note: None,
    };
    Ok(Translated { request, extras, submitted })
}

fn read_language<'a>(params: &mut Params, offered: &[Offered<'a>]) -> Option<(u64, Offered<'a>)> {
    let Some(number) = params.number("language_id") else {
        params.refuse("language_id", "can't be blank");
        return None;
    };
    match languages::with_id(offered, number as u64) {
        Some(found) if number.fract() == 0.0 => Some((number as u64, found)),
        _ => {
            params.refuse("language_id", format!("language with id {number} doesn't exist"));
            None
        }
    }
}

/// A string of options, and its words as a shell would unquote them. Nothing in them is expanded.
fn read_words(params: &mut Params, name: &'static str) -> (Option<String>, Vec<String>) {
    let Some(text) = params.text(name) else { return (None, Vec::new()) };
    if text.chars().count() > MAX_OPTIONS_CHARS {
        params.refuse(name, format!("is too long (maximum is {MAX_OPTIONS_CHARS} characters)"));
        return (None, Vec::new());
    }
    let words = shell_words::split(&text.replace("\r\n", "\n")).unwrap_or_else(|_| {
        params.refuse(name, "has a quote that is not closed");
        Vec::new()
    });
    (Some(text), words)
}

fn names_a_source(word: &str, files: &[InputFile], extensions: &[String]) -> bool {
    let Ok(path) = WorkPath::new(word) else { return false };
    let Some((_, ending)) = word.rsplit_once('.') else { return false };
    extensions.iter().any(|own| own == ending) && files.iter().any(|file| file.path == path)
}

fn single_file(code: Vec<u8>, mut files: Vec<InputFile>, offered: Offered) -> Result<Program, String> {
    // Among other files, the source has Judge0's name, which they may import. Alone, it keeps the runtime's own,
    // which a warm start needs.
    let save_as = match offered.language.script {
        Some(name) if !files.is_empty() => Some(WorkPath::new(name)?),
        _ => None,
    };
    let source = save_as.as_ref().unwrap_or(&offered.runtime.definition.file);
    files.retain(|file| file.path != *source);
    Ok(Program { code, files, save_as, build_script: None })
}

fn multi_file(mut files: Vec<InputFile>) -> Result<Program, String> {
    let find = |files: &[InputFile], names: [&str; 2]| {
        names.iter().find_map(|name| files.iter().position(|file| file.path.as_str() == *name))
    };
    let run =
        find(&files, ["run", "run.sh"]).ok_or("must have a Bash script named `run` at its top level")?;
    let run = files.remove(run);
    let mut build_script = None;
    if let Some(index) = find(&files, ["compile", "compile.sh"]) {
        let InputFile { path, content, .. } = &mut files[index];
        // Bash would take a byte order mark and carriage returns as parts of words.
        if let Ok(text) = str::from_utf8(content) {
            *content = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").into_bytes();
        }
        build_script = Some(path.clone());
    }
    Ok(Program { code: run.content, files, save_as: Some(run.path), build_script })
}

fn file_request(InputFile { path, content, executable }: InputFile) -> FileRequest {
    FileRequest {
        path,
        content: None,
        content_base64: Some(STANDARD.encode(content)),
        executable: Some(executable),
    }
}
