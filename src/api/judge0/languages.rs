//! Judge0's language ids. All the ids of a language stand for the one version that is installed.

use super::bounds::VERSION_PROBES;
use super::limits::SubmissionLimits;
use crate::http::body::Named;
use crate::job::{Code, Problem};
use crate::layers::Caller;
use crate::runner::Runner;
use crate::runtime::{CommandInputs, Runtime, SHELL};
use crate::services::environments::default_runtimes;
use crate::settings::Settings;
use axum::extract::State;
use axum::{Extension, Json};
use serde_json::{Value, json};
use std::sync::Arc;

/// The id of a program that comes as a zip, with its own scripts to compile and run it.
pub const MULTI_FILE: u64 = 89;

pub struct Language {
    runtime: &'static str,
    title: &'static str,
    /// Those of Judge0 CE, then of its cloud, then of Extra CE.
    ids: &'static [u64],
    /// Judge0's name for the source, where that differs from the runtime's and any name will do.
    pub script: Option<&'static str>,
}

const fn language(
    runtime: &'static str,
    title: &'static str,
    ids: &'static [u64],
    script: Option<&'static str>,
) -> Language {
    Language { runtime, title, ids, script }
}

static LANGUAGES: [Language; 20] = [
    language(SHELL, "Bash", &[46], Some("script.sh")),
    language("c", "C", &[48, 49, 50, 75, 103, 104, 110, 1], None),
    language("cpp", "C++", &[52, 53, 54, 76, 105, 2], None),
    language("csharp", "C#", &[51, 21, 22, 30], None),
    language("go", "Go", &[60, 95, 106, 107], None),
    language("haskell", "Haskell", &[61], None),
    language("java", "Java", &[62, 91, 4], None),
    language("javascript", "JavaScript", &[63, 93, 97, 102], Some("script.js")),
    language("kotlin", "Kotlin", &[78, 111], None),
    language("lua", "Lua", &[64], Some("script.lua")),
    language("ocaml", "OCaml", &[65], None),
    language("perl", "Perl", &[85], Some("script.pl")),
    language("php", "PHP", &[68, 98], Some("script.php")),
    language("python", "Python", &[71, 92, 100, 109, 113, 10, 25, 33], Some("script.py")),
    language("r", "R", &[80, 99], Some("script.r")),
    language("ruby", "Ruby", &[72], Some("script.rb")),
    language("rust", "Rust", &[73, 108], None),
    language("sql", "SQL", &[82], Some("script.sql")),
    language("typescript", "TypeScript", &[74, 94, 101], None),
    language(SHELL, "Multi-file program", &[MULTI_FILE], None),
];

/// A language that is installed, and that the tenant may use.
#[derive(Clone, Copy)]
pub struct Offered<'a> {
    pub language: &'static Language,
    pub runtime: &'a Runtime,
}

impl Offered<'_> {
    /// Such as `Python (3.11.2)`. `None` if its program does not work in a cell.
    pub async fn name(&self, runner: &Runner, caller: &Caller) -> Option<String> {
        let _permit = VERSION_PROBES.of(caller.tenant.name()).acquire(1).await;
        let version = runner.version(self.runtime).await.ok()?;
        let title = self.language.title;
        Some(if self.language.ids == [MULTI_FILE] {
            title.to_owned()
        } else {
            format!("{title} ({version})")
        })
    }

    pub fn title(&self) -> &'static str {
        self.language.title
    }
}

pub fn offered<'a>(settings: &'a Settings, caller: &Caller) -> Result<Vec<Offered<'a>>, Problem> {
    let runtimes = default_runtimes(settings, caller)?;
    let may_use = |runtime: &Runtime| match &caller.tenant.languages {
        None => true,
        Some(names) => names.iter().any(|name| runtimes.name_of(name.get_ref()) == Some(&runtime.name)),
    };
    let mut offered = Vec::new();
    for language in &LANGUAGES {
        if let Some(runtime) = runtimes.found.iter().find(|runtime| runtime.name == language.runtime)
            && may_use(runtime)
        {
            offered.push(Offered { language, runtime });
        }
    }
    Ok(offered)
}

pub fn with_id<'a>(offered: &[Offered<'a>], id: u64) -> Option<Offered<'a>> {
    offered.iter().find(|one| one.language.ids.contains(&id)).copied()
}

pub async fn list(
    State(runner): State<Arc<Runner>>,
    Extension(caller): Extension<Caller>,
) -> Result<Json<Vec<Value>>, Problem> {
    let settings = runner.settings();
    let mut listed = Vec::new();
    for one in offered(&settings, &caller)? {
        if let Some(name) = one.name(&runner, &caller).await {
            listed.extend(one.language.ids.iter().map(|id| json!({ "id": id, "name": name })));
        }
    }
    Ok(Json(listed))
}

pub async fn list_all(
    runner: State<Arc<Runner>>,
    caller: Extension<Caller>,
) -> Result<Json<Vec<Value>>, Problem> {
    let Json(mut listed) = list(runner, caller).await?;
    for language in &mut listed {
        language["is_archived"] = false.into();
    }
    Ok(Json(listed))
}

pub async fn show(
    State(runner): State<Arc<Runner>>,
    Extension(caller): Extension<Caller>,
    Named(id): Named<String>,
) -> Result<Json<Value>, Problem> {
    let unknown = || Problem::new(Code::NotFound, "no language has this id; GET /languages lists them");
    let id: u64 = id.parse().map_err(|_| unknown())?;
    let settings = runner.settings();
    let one = with_id(&offered(&settings, &caller)?, id).ok_or_else(unknown)?;
    let name = one.name(&runner, &caller).await.ok_or_else(unknown)?;
    let mut shown = json!({
        "id": id, "name": name, "is_archived": false, "source_file": null, "compile_cmd": null, "run_cmd": null,
    });
    if id != MULTI_FILE {
        let Offered { runtime, .. } = one;
        let choices = SubmissionLimits::defaults(&SubmissionLimits::ceilings(&caller)).for_job(&caller);
        let limits = caller.config.job_defaults().with(&choices);
        let inputs = CommandInputs::usual(&runtime.definition);
        shown["source_file"] = inputs.file.as_str().into();
        shown["run_cmd"] = runtime.command(&inputs, &limits).join(" ").into();
        if let Some(compile) = &runtime.definition.compile {
            let (command, _) =
                runtime.compile_command(compile, &inputs, &[], &limits.with(&compile.limits), None);
            shown["compile_cmd"] = command.join(" ").into();
        }
    }
    Ok(Json(shown))
}
