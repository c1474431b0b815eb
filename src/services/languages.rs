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
    /// The interpreters that have sessions or warm starts. They are tried as the daemon starts.
    primary: Vec<Language>,
    /// Tried when first asked for, since they would hold up the daemon's start by seconds.
    others: OnceCell<Vec<Language>>,
}

impl Languages {
    /// Fails unless some primary interpreter works.
    pub async fn probe(runner: &Runner, runtimes: &Runtimes) -> anyhow::Result<Self> {
        let mut primary = Vec::new();
        for runtime in runtimes.found.iter().filter(|runtime| is_primary(runtime)) {
            primary.extend(try_out(runner, runtime).await);
        }
        anyhow::ensure!(!primary.is_empty(), "no language works in a cell; run `cordon doctor`");
        Ok(Self { primary, others: OnceCell::new() })
    }

    pub fn primary(&self) -> impl Iterator<Item = &str> {
        self.primary.iter().map(|language| &*language.language)
    }

    pub async fn all(&self, runner: &Runner) -> Vec<Language> {
        let probe = async || {
            let settings = runner.settings();
            let others = settings.runtimes.found.iter().filter(|runtime| !is_primary(runtime));
            let tried = join_all(others.map(|runtime| try_out(runner, runtime)).collect::<Vec<_>>()).await;
            tried.into_iter().flatten().collect()
        };
        [&self.primary[..], self.others.get_or_init(probe).await].concat()
    }
}

fn is_primary(runtime: &Runtime) -> bool {
    let definition = &runtime.definition;
    definition.compile.is_none() && (definition.session.is_some() || definition.warm.is_some())
}

/// An interpreter that gives its version works. A compiler also needs a linker and libraries, so it builds its example.
async fn try_out(runner: &Runner, runtime: &Runtime) -> Option<Language> {
    let version = match runtime.definition.compile {
        Some(_) => runner.try_out(runtime).await,
        None => runner.version(runtime).await,
    };
    working(runtime, version)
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
