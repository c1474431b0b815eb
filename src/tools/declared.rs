//! Tools that are requests to an operator's upstreams. Credentials are added here, outside any cell.

use super::definition::{Shape, Step};
use super::upstream::{json_of, status_failure};
use super::{Failure, HttpCaller, Tool, ToolCatalog, ToolErrorKind, template};
use crate::config::Upstream;
use crate::egress::Request;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use serde_json::{Value, json};

impl ToolCatalog {
    /// Runs the tool's `[[http]]` steps in turn. `values` starts as the call's arguments, and gains
    /// `settings` and `previous` for the placeholders.
    pub async fn call_upstreams(
        &self,
        tool: &Tool,
        mut values: Value,
        calls: &HttpCaller,
    ) -> Result<Value, Failure> {
        for (index, step) in tool.definition.http.iter().map(toml::Spanned::get_ref).enumerate() {
            let upstream = calls.config.upstream.get(&step.upstream).ok_or_else(|| {
                Failure::new(ToolErrorKind::ToolFailed, "The tool is no longer configured.")
            })?;
            values["settings"] = step.settings(upstream);
            let mut request = build_request(step, upstream, self.credentials.get(&step.upstream), &values)?;
            calls.add_idempotency_key(&mut request, index);
            let response = calls.send(&format!("the upstream {}", step.upstream), request).await?;
            if !response.status.is_success() {
                return Err(status_failure(&response));
            }
            values["previous"] =
                json_of(&response).unwrap_or_else(|| String::from_utf8_lossy(&response.body).into());
        }
        match &tool.definition.reply {
            Some(shape) => shape_result(shape, &values).ok_or_else(unexpected_answer),
            None => Ok(values["previous"].take()),
        }
    }
}

fn unexpected_answer() -> Failure {
    Failure::new(ToolErrorKind::InvalidResult, "The server's answer did not have the expected shape.")
}

fn build_request(
    step: &Step,
    upstream: &Upstream,
    credential: Option<&String>,
    values: &Value,
) -> Result<Request, Failure> {
    if step
        .placeholders()
        .iter()
        .any(|name| name.split('.').next() == Some("previous") && template::lookup(values, name).is_none())
    {
        return Err(unexpected_answer());
    }
    let mut url = upstream.url.clone();
    let path = template::path(&step.path, values)
        .map_err(|name| Failure::field(name, "is required, and cannot be empty, `.` or `..`"))?;
    if !path.is_empty() {
        url.set_path(&format!(
            "{}/{}",
            upstream.url.path().trim_end_matches('/'),
            path.trim_start_matches('/')
        ));
    }
    for (name, value) in &step.query {
        let Some(value) = template::json(value, values) else { continue };
        for item in value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice) {
            url.query_pairs_mut().append_pair(name, &template::as_text(item));
        }
    }
    let body = step.body.as_ref().and_then(|body| template::json(body, values));
    let json = HeaderValue::from_static("application/json");
    let mut headers = HeaderMap::from_iter([(header::ACCEPT, json.clone())]);
    if body.is_some() {
        headers.insert(header::CONTENT_TYPE, json);
    }
    let filled =
        step.headers.iter().filter_map(|(name, value)| Some((&**name, template::header(value, values)?)));
    let credential = credential.map(|secret| match step.credential_header.as_deref() {
        Some(name) => (name, secret.clone()),
        None => ("authorization", format!("Bearer {secret}")),
    });
    for (name, value) in filled.chain(credential) {
        let parsed = name.parse::<HeaderName>().ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        let (name, value) = parsed.ok_or_else(|| {
            Failure::new(ToolErrorKind::ToolFailed, "One of the tool's headers cannot be sent.")
        })?;
        headers.insert(name, value);
    }
    Ok(Request {
        method: step.method().unwrap_or_default(),
        url,
        headers,
        body: body.map(|body| body.to_string()).unwrap_or_default().into(),
    })
}

/// Applies `[reply]` to the last step's answer. `None` if the answer has no array at `list`.
fn shape_result(shape: &Shape, values: &Value) -> Option<Value> {
    let most =
        shape.most.as_ref().and_then(|most| template::json(most, values)?.as_u64()).unwrap_or(u64::MAX);
    let cut = |item: &Value| match &shape.fields {
        Some(fields) => {
            fields.iter().filter_map(|field| Some((field.clone(), item.get(field)?.clone()))).collect()
        }
        None => item.clone(),
    };
    let items = template::lookup(&values["previous"], &shape.list)?.as_array()?;
    Some(json!({ "results": items.iter().take(most as usize).map(cut).collect::<Value>() }))
}
