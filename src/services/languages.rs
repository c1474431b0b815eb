//! Which languages work on this host, found by trying them in real cells.

use crate::job::Problem;
use crate::runner::Runner;
use crate::runtime::{Runtime, Runtimes};
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::OnceCell;

#[derive(Clone, Serialize, JsonSchema)]
pub struct Language {
    language: String,
    aliases: Vec<String>,
    version: String,
    sessions: bool,
}

pub struct Languages {
    interpreted: Vec<Language>,
    /// Tried when first asked for, since compilers would hold up the daemon's start by seconds.
    compiled: OnceCell<Vec<Language>>,
}

impl Languages {
    /// Fails unless some interpreter works.
    pub async fn probe(runner: &Runner, runtimes: &Runtimes) -> anyhow::Result<Self> {
        let mut interpreted = Vec::new();
        for runtime in runtimes.found.iter().filter(|runtime| runtime.definition.compile.is_none()) {
            interpreted.extend(working(runtime, runner.version(runtime).await));
        }
        anyhow::ensure!(!interpreted.is_empty(), "no language works in a cell; run `cordon doctor`");
        Ok(Self { interpreted, compiled: OnceCell::new() })
    }

    pub fn interpreted(&self) -> impl Iterator<Item = &str> {
        self.interpreted.iter().map(|language| &*language.language)
    }

    pub async fn all(&self, runner: &Runner) -> Vec<Language> {
        let probe = async || {
            let settings = runner.settings();
            let compiled =
                settings.runtimes.found.iter().filter(|runtime| runtime.definition.compile.is_some());
            let tried = join_all(compiled.map(|runtime| try_out(runner, runtime)).collect::<Vec<_>>()).await;
            tried.into_iter().flatten().collect()
        };
        [&self.interpreted[..], self.compiled.get_or_init(probe).await].concat()
    }
}

async fn try_out(runner: &Runner, runtime: &Runtime) -> Option<Language> {
    working(runtime, runner.try_out(runtime).await)
}

fn working(runtime: &Runtime, version: Result<String, Problem>) -> Option<Language> {
    let language = runtime.name.clone();
    let definition = &runtime.definition;
    let version = version
        .inspect_err(|problem| tracing::warn!("{language} does not work in a cell: {problem}"))
        .ok()?;
    Some(Language {
        language,
        aliases: definition.aliases.clone(),
        version,
        sessions: definition.session.is_some(),
    })
}
