//! A request as a client writes it, and the checked job that it becomes.

use super::{
    CheckerRequest, ChosenEnvironment, Compare, Destination, JobResult, LimitChoices, Limits, Login, MIB,
    NetworkChoice, Problem, Status, WorkPath, quoted,
};
use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::num::NonZeroU64;

/// The kernel's limit on one argument or variable, less its NUL.
const MAX_STRING_BYTES: usize = 128 * 1024 - 1;
/// Arguments and variables together: half of what the kernel allows a new program.
const MAX_COMMAND_BYTES: usize = MIB as usize;
const MAX_USER_BYTES: usize = 256;
const MAX_VOLUMES: usize = 16;
pub const DEFAULT_POLICY: &str = "default";
/// The most files and folders that a job can be given, and the most files that it can return.
pub const MAX_FILES: usize = 10_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct RunRequest {
    pub language: String,
    pub code: String,
    pub stdin: Option<String>,
    /// In place of `stdin`, for bytes that are not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stdin_base64: Option<String>,
    pub args: Option<Vec<String>>,
    /// More arguments for the compiler.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compiler_args: Option<Vec<String>>,
    /// More arguments for the interpreter or the JVM, before the file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub runtime_args: Option<Vec<String>>,
    pub env: Option<BTreeMap<String, String>>,
    pub files: Option<Vec<FileRequest>>,
    pub limits: Option<LimitChoices>,
    pub policy: Option<String>,
    pub user: Option<String>,
    pub retry: Option<RetryChoice>,
    pub network: Option<NetworkChoice>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub return_files: Option<ReturnFiles>,
    /// An environment's name. By default the tenant's default, or else the host's interpreters.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub environment: Option<String>,
    /// Names of volumes, each mounted at `/volumes/NAME`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub volumes: Option<Vec<String>>,
    /// What stdout should be. The result then has a `verdict`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expected_output: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expected_output_base64: Option<String>,
    /// `lines` by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compare: Option<Compare>,
    /// With `tokens`: the absolute or relative difference allowed between numbers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tolerance: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checker: Option<CheckerRequest>,
    /// The file to save the code as, instead of the language's usual one. Only the compatibility protocols
    /// set it.
    #[serde(skip)]
    pub save_as: Option<WorkPath>,
}

/// What a result holds of the files that were made or changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReturnFiles {
    #[default]
    Content,
    /// Their paths and sizes.
    Names,
    None,
}

/// Endings of the job's own after which to run it again.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `statuses` or `exit_codes`")]
pub struct RetryChoice {
    statuses: Option<Vec<Status>>,
    exit_codes: Option<Vec<u8>>,
    /// No more than the configuration allows.
    pub attempts: Option<NonZeroU64>,
}

impl RetryChoice {
    /// Whether the request asked for a retry after a result like this.
    pub fn covers(&self, result: &JobResult) -> bool {
        if self.statuses.iter().flatten().any(|status| *status == result.status) {
            return true;
        }
        result.status == Status::Error
            && self.exit_codes.iter().flatten().any(|code| Some(i32::from(*code)) == result.exit_code)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an object with `path` and `content` or `content_base64`")]
pub struct FileRequest {
    pub path: WorkPath,
    pub content: Option<String>,
    pub content_base64: Option<String>,
    /// Saves it with mode 0755.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub executable: Option<bool>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct InputFile {
    pub path: WorkPath,
    pub content: Vec<u8>,
    pub executable: bool,
}

/// Everything that decides what a cell does.
#[derive(Clone, Debug)]
pub struct Job {
    pub language: String,
    pub code: Vec<u8>,
    pub stdin: Vec<u8>,
    /// Its stdin is a regular file, as judges give it, and not a pipe.
    pub has_stdin_file: bool,
    pub args: Vec<String>,
    pub compiler_args: Vec<String>,
    pub runtime_args: Vec<String>,
    pub env: BTreeMap<String, String>,
    pub files: Vec<InputFile>,
    /// More files, which its compiler does not get.
    pub run_files: Vec<InputFile>,
    pub limits: Limits,
    pub policy: String,
    /// Where it may connect.
    pub network: Vec<Destination>,
    pub save_as: Option<WorkPath>,
    /// Overrides the compile timeout in the language's runtime file.
    pub compile_timeout_ms: Option<u64>,
    pub return_files: ReturnFiles,
    /// `None` for the host's interpreters.
    pub environment: Option<ChosenEnvironment>,
    /// Sorted.
    pub volumes: Vec<String>,
    /// Only a session can choose it.
    pub login: Login,
}

impl RunRequest {
    /// Checks all that does not depend on which languages and policies exist.
    pub fn into_job(self, defaults: &Limits, ceilings: &Limits) -> Result<Job, Problem> {
        check_user(self.user.as_deref())?;
        let files = self.files.unwrap_or_default().into_iter().enumerate();
        let job = Job {
            language: self.language,
            code: self.code.into_bytes(),
            stdin: text_or_base64("stdin", self.stdin, self.stdin_base64)?.unwrap_or_default(),
            has_stdin_file: false,
            run_files: Vec::new(),
            args: self.args.unwrap_or_default(),
            compiler_args: self.compiler_args.unwrap_or_default(),
            runtime_args: self.runtime_args.unwrap_or_default(),
            env: self.env.unwrap_or_default(),
            files: files.map(|(index, file)| file.decode(index)).collect::<Result<_, _>>()?,
            limits: self.limits.unwrap_or_default().resolve(defaults, ceilings)?,
            network: self.network.and_then(|network| network.allow).unwrap_or_default(),
            save_as: self.save_as,
            compile_timeout_ms: None,
            return_files: self.return_files.unwrap_or_default(),
            environment: self.environment.as_deref().map(ChosenEnvironment::named),
            volumes: sorted_volumes(self.volumes.unwrap_or_default())?,
            login: Login::Job,
            policy: self.policy.unwrap_or_else(|| DEFAULT_POLICY.to_owned()),
        };
        job.check_command()?;
        Ok(job)
    }
}

fn sorted_volumes(names: Vec<String>) -> Result<Vec<String>, Problem> {
    if names.len() > MAX_VOLUMES {
        return Err(Problem::invalid("volumes", format_args!("give at most {MAX_VOLUMES}")));
    }
    let names: BTreeSet<_> = names.iter().map(|name| name.to_ascii_lowercase()).collect();
    Ok(names.into_iter().collect())
}

pub fn check_user(user: Option<&str>) -> Result<(), Problem> {
    match user {
        Some(user) if user.len() > MAX_USER_BYTES => {
            Err(Problem::invalid("user", format_args!("is longer than {MAX_USER_BYTES} bytes")))
        }
        _ => Ok(()),
    }
}

impl FileRequest {
    fn decode(self, index: usize) -> Result<InputFile, Problem> {
        let field = format!("files[{index}]");
        if self.content.is_some() == self.content_base64.is_some() {
            return Err(Problem::invalid(field, "give exactly one of `content` and `content_base64`"));
        }
        let content = text_or_base64(&format!("{field}.content"), self.content, self.content_base64)?;
        let executable = self.executable.unwrap_or(false);
        Ok(InputFile { path: self.path, content: content.unwrap_or_default(), executable })
    }
}

/// The bytes of a field that can be given as text, or in base64 under its name with `_base64` added.
pub fn text_or_base64(
    field: &str,
    text: Option<String>,
    encoded: Option<String>,
) -> Result<Option<Vec<u8>>, Problem> {
    match (text, encoded) {
        (text, None) => Ok(text.map(String::into_bytes)),
        (None, Some(encoded)) => {
            decode_base64(&encoded).map(Some).map_err(|why| Problem::invalid(format!("{field}_base64"), why))
        }
        (Some(_), Some(_)) => {
            Err(Problem::invalid(field, format!("give this or `{field}_base64`, not both")))
        }
    }
}

/// Takes base64 as tools write it: with or without padding, and wrapped into lines.
pub fn decode_base64(text: &str) -> Result<Vec<u8>, String> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    LENIENT
        .decode(text)
        .or_else(|_| LENIENT.decode(text.replace(['\r', '\n'], "")))
        .map_err(|error| format!("is not base64: {error}"))
}

impl Job {
    /// A job with no input, under the default policy.
    pub fn new(language: &str, code: &str, limits: Limits) -> Self {
        Self {
            language: language.into(),
            code: code.into(),
            stdin: Vec::new(),
            has_stdin_file: false,
            run_files: Vec::new(),
            args: Vec::new(),
            compiler_args: Vec::new(),
            runtime_args: Vec::new(),
            env: BTreeMap::new(),
            files: Vec::new(),
            limits,
            network: Vec::new(),
            save_as: None,
            compile_timeout_ms: None,
            return_files: ReturnFiles::Content,
            environment: None,
            volumes: Vec::new(),
            login: Login::Job,
            policy: DEFAULT_POLICY.into(),
        }
    }

    /// The name of its cell's root folder in the supervisor's catalog.
    pub fn root(&self) -> &str {
        self.environment.as_ref().map_or("", |environment| &environment.build)
    }

    pub fn environment_name(&self) -> Option<&str> {
        self.environment.as_ref().map(|environment| &*environment.name)
    }

    /// Checks that the arguments and environment can be passed to `execve`.
    pub fn check_command(&self) -> Result<(), Problem> {
        let mut total = 0;
        let mut check = |field: &dyn Fn() -> String, parts: &[&str]| {
            let bytes = parts.iter().map(|part| part.len()).sum::<usize>();
            total += bytes + 1 + size_of::<usize>();
            if parts.iter().any(|part| part.contains('\0')) {
                Err(Problem::invalid(field(), "holds a NUL character"))
            } else if bytes > MAX_STRING_BYTES {
                Err(Problem::too_large(field(), format_args!("is longer than {MAX_STRING_BYTES} bytes")))
            } else if total > MAX_COMMAND_BYTES {
                let why = format!("together they are larger than {MAX_COMMAND_BYTES} bytes");
                Err(Problem::too_large("args and env", why))
            } else {
                Ok(())
            }
        };
        let lists = [
            ("args", &self.args),
            ("compiler_args", &self.compiler_args),
            ("runtime_args", &self.runtime_args),
        ];
        for (name, list) in lists {
            for (index, arg) in list.iter().enumerate() {
                check(&|| format!("{name}[{index}]"), &[arg])?;
            }
        }
        for (name, value) in &self.env {
            let field = || format!("env[{}]", quoted(name));
            if name.is_empty() || name.contains('=') {
                return Err(Problem::invalid(field(), "a variable's name cannot be empty or hold `=`"));
            }
            check(&field, &[name, "=", value])?;
        }
        Ok(())
    }

    /// Checks that the files can all exist beside the code, saved as `main`, and fit on the disk.
    pub fn check_files(&self, main: &WorkPath, page_bytes: u64) -> Result<(), Problem> {
        let mut files = HashSet::from([main.as_str()]);
        let mut folders = HashSet::new();
        for (index, file) in self.files.iter().enumerate() {
            let path = file.path.as_str();
            let why = if file.path == *main {
                Some("is where the code is saved; use another name")
            } else if !files.insert(path) {
                Some("is given twice")
            } else if folders.contains(path) || file.path.folders().any(|folder| files.contains(folder)) {
                Some("needs one name to be both a file and a folder")
            } else {
                None
            };
            if let Some(why) = why {
                return Err(Problem::invalid(
                    format_args!("files[{index}].path"),
                    format!("{} {why}", quoted(path)),
                ));
            }
            folders.extend(file.path.folders());
            if index + 1 + folders.len() > MAX_FILES {
                return Err(Problem::too_large(
                    "files",
                    format_args!("more than {MAX_FILES} files and folders"),
                ));
            }
        }
        let sizes = self.files.iter().map(|file| file.content.len()).chain([self.code.len()]);
        let needed: u64 = sizes.map(|size| (size as u64).next_multiple_of(page_bytes)).sum();
        if needed > self.limits.disk_mb * MIB {
            let needed = needed.div_ceil(MIB);
            let limit = self.limits.disk_mb;
            let why = format!("they need {needed} MiB, and limits.disk_mb is {limit}");
            return Err(Problem::too_large("code and files", why));
        }
        Ok(())
    }
}
