//! `/v1/guard`

use crate::guard::{self, Application, Finding, Message, Risk, Sanitized, Score};
use crate::http::body::JsonBody;
use crate::http::reply::provisional_if;
use crate::job::{MIB, Problem, check_user};
use crate::layers::{Admitter, Caller};
use crate::services::cpu_pool::{compute, json_bytes};
use crate::services::moderation::{Moderator, UNAVAILABLE};
use crate::services::{CurrentSnapshot, Snapshot};
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::sync::Arc;

const CATEGORY: &str = "guard";
const MAX_PROMPT_BYTES: u64 = MIB;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct InputRequest {
    text: String,
    user: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct InputReport {
    #[serde(flatten)]
    score: Score,
    #[serde(flatten)]
    cleaned: Sanitized,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OutputRequest {
    text: Option<String>,
    json: Option<Value>,
    /// Passages of it count as leaks.
    system_prompt: Option<String>,
    user: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum OutputAction {
    Allow,
    Mask,
    Block,
}

#[derive(Serialize, JsonSchema)]
pub struct OutputReport {
    action: OutputAction,
    findings: Vec<Finding>,
    /// With those that are not listed.
    findings_total: usize,
    /// Text for `text`, and JSON for `json`.
    masked: Value,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct WrapRequest {
    tool: String,
    text: String,
    user: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Wrapped {
    wrapped: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "give a text, or a list of texts")]
enum Texts {
    One(String),
    Many(Vec<String>),
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PromptRequest {
    app: String,
    domain: Option<String>,
    capabilities: Option<Texts>,
    /// The application's own, beside the standing ones.
    rules: Option<Texts>,
    text: String,
    user: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Prompt {
    messages: Vec<Message>,
    #[serde(flatten)]
    score: Score,
    /// Whether the user's text was cut short.
    truncated: bool,
}

async fn admit(admitter: &Admitter, caller: &Caller, user: Option<String>) -> Result<(), Problem> {
    check_user(user.as_deref())?;
    admitter.admit(&Caller { user, ..caller.clone() }, CATEGORY).await
}

async fn examine(snapshot: Arc<Snapshot>, caller: &Caller, text: String) -> Result<InputReport, Problem> {
    let most = snapshot.config.guard.sanitized_chars as usize;
    let bytes = text.len();
    let work = move || InputReport {
        score: snapshot.guard.score(&text),
        cleaned: snapshot.guard.sanitize(&text, most),
    };
    compute(caller.tenant.name(), bytes, work).await
}

pub async fn input(
    State(admitter): State<Arc<Admitter>>,
    State(current): State<Arc<CurrentSnapshot>>,
    Extension(caller): Extension<Caller>,
    JsonBody(request): JsonBody<InputRequest>,
) -> Result<Json<InputReport>, Problem> {
    admit(&admitter, &caller, request.user).await?;
    let snapshot = current.get();
    examine(snapshot, &caller, request.text).await.map(Json)
}

pub async fn prompt(
    State(admitter): State<Arc<Admitter>>,
    State(current): State<Arc<CurrentSnapshot>>,
    Extension(caller): Extension<Caller>,
    JsonBody(request): JsonBody<PromptRequest>,
) -> Result<Json<Prompt>, Problem> {
    let PromptRequest { app: name, domain, capabilities, rules, text, user } = request;
    let [capabilities, rules] = [capabilities, rules].map(|texts| match texts {
        Some(Texts::One(text)) => vec![text],
        Some(Texts::Many(texts)) => texts,
        None => Vec::new(),
    });
    admit(&admitter, &caller, user).await?;
    let snapshot = current.get();
    let InputReport { score, cleaned } = examine(snapshot, &caller, text).await?;
    let messages = Application { name, domain, capabilities, rules }.messages(&cleaned.sanitized);
    Ok(Json(Prompt { messages, score, truncated: cleaned.truncated }))
}

pub async fn wrap(
    State(admitter): State<Arc<Admitter>>,
    State(current): State<Arc<CurrentSnapshot>>,
    Extension(caller): Extension<Caller>,
    JsonBody(WrapRequest { tool, text, user }): JsonBody<WrapRequest>,
) -> Result<Json<Wrapped>, Problem> {
    admit(&admitter, &caller, user).await?;
    let snapshot = current.get();
    let bytes = tool.len() + text.len();
    let work = move || Json(Wrapped { wrapped: guard::wrap(&tool, &snapshot.guard.mark_injections(&text)) });
    compute(caller.tenant.name(), bytes, work).await
}

pub async fn output(
    State(moderator): State<Arc<Moderator>>,
    State(admitter): State<Arc<Admitter>>,
    State(current): State<Arc<CurrentSnapshot>>,
    Extension(caller): Extension<Caller>,
    JsonBody(request): JsonBody<OutputRequest>,
) -> Result<Response, Problem> {
    let mut masked = match (request.text, request.json) {
        (Some(text), None) => Value::String(text),
        (None, Some(json)) => json,
        _ => return Err(Problem::invalid("text", "give either `text` or `json`")),
    };
    let prompt = request.system_prompt.unwrap_or_default();
    if prompt.len() as u64 > MAX_PROMPT_BYTES {
        return Err(Problem::too_large(
            "system_prompt",
            format_args!("is larger than {MAX_PROMPT_BYTES} bytes"),
        ));
    }
    admit(&admitter, &caller, request.user).await?;
    let snapshot = current.get();
    let tenant = caller.tenant.name();
    let bytes = json_bytes(&masked) + prompt.len();
    let own = snapshot.clone();
    let work = move || (own.guard.mask(&mut masked, &prompt), masked);
    let (masking, masked) = compute(tenant, bytes, work).await?;
    // The moderator is another party, so it sees only what is left after masking.
    let judged = moderator.moderate(&snapshot, tenant, &masked).await;
    let action = match masking.total {
        _ if masking.leaks || judged.iter().any(|finding| finding.risk == Risk::High) => OutputAction::Block,
        0 => OutputAction::Allow,
        _ => OutputAction::Mask,
    };
    let provisional = provisional_if(judged.iter().any(|finding| finding.rule == UNAVAILABLE));
    let report = OutputReport {
        action,
        findings_total: masking.total + judged.len(),
        findings: [judged, masking.findings].concat(),
        masked,
    };
    Ok((provisional, Json(report)).into_response())
}
