//! A session's contexts. Each has an interpreter of its own, which starts at the context's first run.

use super::life::FirstInterpreter;
use super::open::{OpenSession, State};
use super::record::MadeContext;
use super::run::{SessionCode, USUAL_CONTEXT};
use super::service::{CATEGORY, Sessions};
use super::tree::SessionPath;
use crate::job::{Code, Problem, quoted, random_hex};
use crate::layers::Caller;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;

const MOST_MADE_CONTEXTS: usize = 16;
/// The path goes to the agent on its control channel, whose messages are small.
const MAX_CWD_BYTES: usize = 1024;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct ContextRequest {
    /// By default a random one.
    pub name: Option<String>,
    /// By default the session's own.
    pub language: Option<String>,
    /// The folder in which its interpreter starts. By default the work folder, or with `login: "user"` the home folder.
    pub cwd: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct ContextView {
    /// `default` for the one that a language's runs use when they name none.
    pub name: String,
    pub language: String,
    /// Null for the default one.
    pub cwd: Option<String>,
    /// Since its interpreter started.
    pub runs: u64,
}

impl Sessions {
    /// By language, and then by name. It does not wake the session.
    pub fn contexts(&self, open: &OpenSession) -> Vec<ContextView> {
        views(&open.state())
    }

    pub async fn make_context(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        request: ContextRequest,
    ) -> Result<ContextView, Problem> {
        let name = request.name.unwrap_or_else(|| random_hex(8));
        check_name(&name)?;
        let language = request.language;
        let run = SessionCode { language, context: Some(name.clone()), ..SessionCode::default() };
        check_room(&open.state(), &name)?;
        let language = self.check_run(open, caller, run)?.0.language;
        self.admitter.admit(caller, CATEGORY).await?;
        let _in_use = open.begin_use(false);
        let cwd = request.cwd.filter(|folder| !folder.is_empty());
        if let Some(folder) = &cwd {
            self.check_cwd(caller, open, folder).await?;
        }
        let made = MadeContext { name: name.clone(), language: language.clone(), cwd: cwd.clone() };
        let (sessions, open) = (self.clone(), open.clone());
        self.to_the_end(async move {
            let _life = open.life.lock().await;
            if open.closing.is_cancelled() {
                return Err(sessions.closed(&open));
            }
            // Another request may have taken the name or the last place meanwhile.
            check_room(&open.state(), &made.name)?;
            let mut record = open.record();
            record.contexts.push(made);
            sessions.save(&open, record).await
        })
        .await?;
        Ok(ContextView { name, language, cwd, runs: 0 })
    }

    /// Ends its interpreter, after the session's earlier runs. Files and other processes are kept. `language` chooses
    /// among contexts of one name, and is by default the session's own.
    pub async fn restart_context(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        name: &str,
        language: Option<&str>,
    ) -> Result<ContextView, Problem> {
        self.end_context(caller, open, name, language, Afterwards::Keep).await
    }

    /// As [`Self::restart_context`], and forgets the context.
    pub async fn delete_context(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        name: &str,
        language: Option<&str>,
    ) -> Result<(), Problem> {
        self.end_context(caller, open, name, language, Afterwards::Forget).await.map(drop)
    }

    async fn end_context(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        name: &str,
        language: Option<&str>,
        afterwards: Afterwards,
    ) -> Result<ContextView, Problem> {
        self.admitter.admit(caller, CATEGORY).await?;
        let in_use = open.begin_use(false);
        let turn = open.take_turn().await;
        let view = self.find_context(open, name, language)?;
        let key =
            (view.language.clone(), if name == USUAL_CONTEXT { String::new() } else { name.to_owned() });
        let (sessions, caller, open) = (self.clone(), caller.clone(), open.clone());
        self.to_the_end(async move {
            let _held = (in_use, turn);
            if open.cell().is_some_and(|cell| !cell.is_ending()) {
                let awake = sessions.wake(&caller, &open, FirstInterpreter::None).await?;
                awake.cell.end_interpreter(&key).await?;
            }
            let _life = open.life.lock().await;
            if open.closing.is_cancelled() {
                return Err(sessions.closed(&open));
            }
            if let Some(runs) = open.state().context_runs.get_mut(&key) {
                *runs = 0;
            }
            if afterwards == Afterwards::Forget {
                let mut record = open.record();
                record.contexts.retain(|made| (&made.language, &made.name) != (&key.0, &key.1));
                sessions.save(&open, record).await?;
                open.state().context_runs.remove(&key);
            }
            Ok(ContextView { runs: 0, ..view })
        })
        .await
    }

    /// `language` chooses among contexts of one name. It does not wake the session.
    pub fn find_context(
        &self,
        open: &OpenSession,
        name: &str,
        language: Option<&str>,
    ) -> Result<ContextView, Problem> {
        let mut job = open.record().job();
        let mut named: Vec<_> = self.contexts(open).into_iter().filter(|view| view.name == name).collect();
        if let Some(language) = language {
            job.language = language.to_owned();
            job.language = self.runner.settings().runtime_of(&job)?.name.clone();
        } else if name != USUAL_CONTEXT && named.len() == 1 {
            return Ok(named.remove(0));
        }
        if let Some(index) = named.iter().position(|view| view.language == job.language) {
            Ok(named.remove(index))
        } else if name == USUAL_CONTEXT {
            // Every language with sessions has one, used or not.
            self.runner.check_session(&mut job)?;
            Ok(ContextView { name: name.to_owned(), language: job.language, cwd: None, runs: 0 })
        } else if language.is_none() && !named.is_empty() {
            Err(Problem::invalid("language", format!("several have a context {}; name one", quoted(name))))
        } else {
            let detail = format!("the session has no such context as {}; list its contexts", quoted(name));
            Err(Problem::new(Code::NotFound, detail))
        }
    }

    async fn check_cwd(
        self: &Arc<Self>,
        caller: &Caller,
        open: &Arc<OpenSession>,
        folder: &str,
    ) -> Result<(), Problem> {
        if folder.len() > MAX_CWD_BYTES || folder.contains(char::is_control) {
            let why = format!("can have at most {MAX_CWD_BYTES} bytes, and no control character");
            return Err(Problem::invalid("cwd", why));
        }
        // With the dot, a link is followed, and anything but a folder is refused.
        match self.stat(caller, open, SessionPath::new("cwd", &format!("{folder}/."))?).await {
            Ok(_) => Ok(()),
            Err(problem) if matches!(problem.code, Code::NotFound | Code::Invalid | Code::Conflict) => {
                Err(Problem::invalid("cwd", format!("{} is no folder; make it first", quoted(folder))))
            }
            Err(problem) => Err(problem),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Afterwards {
    Keep,
    Forget,
}

fn views(state: &State) -> Vec<ContextView> {
    let mut folders = BTreeMap::from([((state.record.language.clone(), String::new()), None)]);
    folders.extend(state.context_runs.keys().map(|key| (key.clone(), None)));
    for MadeContext { name, language, cwd } in &state.record.contexts {
        folders.insert((language.clone(), name.clone()), cwd.clone());
    }
    let mut views = Vec::new();
    for (key, cwd) in folders {
        let runs = state.context_runs.get(&key).copied().unwrap_or(0);
        let (language, name) = key;
        let name = if name.is_empty() { USUAL_CONTEXT.to_owned() } else { name };
        views.push(ContextView { name, language, cwd, runs });
    }
    views
}

/// The name must be able to stand in a URL's path.
fn check_name(name: &str) -> Result<(), Problem> {
    let is_plain = name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if !is_plain || !(1..=64).contains(&name.len()) || name.starts_with('.') {
        return Err(Problem::invalid(
            "name",
            "use 1 to 64 letters, digits, `-`, `_` and `.`, with no `.` first",
        ));
    }
    Ok(())
}

fn check_room(state: &State, name: &str) -> Result<(), Problem> {
    if views(state).iter().any(|view| view.name == name) {
        let detail = format!("the session has a context {}; delete it, or choose another name", quoted(name));
        Err(Problem::new(Code::Conflict, detail))
    } else if state.record.contexts.len() >= MOST_MADE_CONTEXTS {
        let why = format!("the session has {MOST_MADE_CONTEXTS} contexts, which is the most; delete one");
        Err(Problem::invalid("context", why))
    } else {
        Ok(())
    }
}
