//! `/contexts`

use crate::api::e2b::sandbox::Sandbox;
use crate::http::body::{Named, OrEmpty};
use crate::job::{Problem, USER_HOME};
use crate::services::sessions::{ContextRequest, ContextView, USUAL_CONTEXT};
use axum::Json;
use serde::{Deserialize, Serialize};

const DEFAULT_LANGUAGE: &str = "python";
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
    sandbox.sessions.find_context(&sandbox.open, USUAL_CONTEXT, Some(language))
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
    let cwd = new.cwd.as_deref().map(from_home);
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

fn from_home(folder: &str) -> String {
    match folder {
        "" | "~" => USER_HOME.to_owned(),
        _ if folder.starts_with('/') => folder.to_owned(),
        _ => format!("{USER_HOME}/{}", folder.strip_prefix("~/").unwrap_or(folder)),
    }
}
