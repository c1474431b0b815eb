//! `/contexts`

use crate::api::e2b::envd::account::resolve;
use crate::api::e2b::sandbox::Sandbox;
use crate::http::body::{Named, OrEmpty};
use crate::job::{Code, Problem, USER_HOME, quoted};
use crate::services::sessions::{ContextRequest, ContextView, USUAL_CONTEXT};
use axum::Json;
use serde::{Deserialize, Serialize};

const DEFAULT_LANGUAGE: &str = "python";
const LANGUAGES: [&str; 4] = [DEFAULT_LANGUAGE, "javascript", "typescript", "bash"];
/// Their default contexts are listed before their first run.
const ALWAYS_LISTED: [&str; 2] = [DEFAULT_LANGUAGE, "javascript"];
/// With a language after it, the id of that language's default context. No context can be made with a colon in its name.
const DEFAULT_ID_PREFIX: &str = "default:";

#[derive(Serialize)]
pub struct Context {
    id: String,
    language: String,
    cwd: String,
}

impl From<ContextView> for Context {
    fn from(ContextView { name, language, cwd, .. }: ContextView) -> Self {
        let id = if name == USUAL_CONTEXT { format!("{DEFAULT_ID_PREFIX}{language}") } else { name };
        Self { id, language, cwd: cwd.unwrap_or_else(|| USER_HOME.to_owned()) }
    }
}

#[derive(Default, Deserialize)]
#[serde(expecting = "a JSON object")]
pub struct NewContext {
    language: Option<String>,
    cwd: Option<String>,
}

#[derive(Deserialize)]
pub struct ContextId {
    id: String,
}

pub fn default_of(sandbox: &Sandbox, language: Option<&str>) -> Result<ContextView, Problem> {
    let language = language.filter(|name| !name.is_empty()).unwrap_or(DEFAULT_LANGUAGE);
    let find = |language: &str| sandbox.sessions.find_context(&sandbox.open, USUAL_CONTEXT, Some(language));
    match find(language) {
        // The session's own message may offer languages that only jobs have.
        Err(problem) if problem.code == Code::Invalid => {
            let usable: Vec<_> = LANGUAGES.into_iter().filter(|other| find(other).is_ok()).collect();
            let why =
                format!("this sandbox cannot run {}; use one of: {}", quoted(language), usable.join(", "));
            Err(Problem::invalid("language", why))
        }
        found => found,
    }
}

pub fn with_id(sandbox: &Sandbox, id: &str) -> Result<ContextView, Problem> {
    match id.strip_prefix(DEFAULT_ID_PREFIX) {
        Some(language) => default_of(sandbox, Some(language)),
        None => sandbox.sessions.find_context(&sandbox.open, id, None),
    }
}

pub async fn list(sandbox: Sandbox) -> Json<Vec<Context>> {
    // The sandbox's environment may lack a language.
    let mut views: Vec<_> =
        ALWAYS_LISTED.into_iter().filter_map(|language| default_of(&sandbox, Some(language)).ok()).collect();
    for view in sandbox.sessions.contexts(&sandbox.open) {
        if view.name != USUAL_CONTEXT || !ALWAYS_LISTED.contains(&view.language.as_str()) {
            views.push(view);
        }
    }
    Json(views.into_iter().map(Context::from).collect())
}

pub async fn make(sandbox: Sandbox, OrEmpty(new): OrEmpty<NewContext>) -> Result<Json<Context>, Problem> {
    let language = default_of(&sandbox, new.language.as_deref())?.language;
    let cwd = Some(resolve("cwd", &new.cwd.unwrap_or_default())?.as_str().to_owned());
    let request = ContextRequest { name: None, language: Some(language), cwd };
    Ok(Json(sandbox.sessions.make_context(&sandbox.caller, &sandbox.open, request).await?.into()))
}

pub async fn restart(sandbox: Sandbox, Named(ContextId { id }): Named<ContextId>) -> Result<(), Problem> {
    let ContextView { name, language, .. } = with_id(&sandbox, &id)?;
    sandbox.sessions.restart_context(&sandbox.caller, &sandbox.open, &name, Some(&language)).await?;
    Ok(())
}

pub async fn delete(sandbox: Sandbox, Named(ContextId { id }): Named<ContextId>) -> Result<(), Problem> {
    let ContextView { name, language, .. } = with_id(&sandbox, &id)?;
    sandbox.sessions.delete_context(&sandbox.caller, &sandbox.open, &name, Some(&language)).await
}
