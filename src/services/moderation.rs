//! Asks an OpenAI-compatible endpoint whether a text is harmful.

use super::snapshot::Snapshot;
use crate::config::guard::{MODERATOR, Moderation, WhenDown};
use crate::egress::{Client, Request};
use crate::guard::{Finding, Risk};
use crate::layers::Breakers;
use crate::tools::{HttpCaller, json_of};
use hyper::Method;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue};
use serde_json::{Value, json};
use std::collections::BTreeMap;
use std::sync::Arc;
use tokio::time::Instant;

pub const UNAVAILABLE: &str = "moderation_unavailable";

pub struct Moderator {
    /// One for each server that the gateway calls.
    pub upstreams: Arc<Breakers>,
}

impl Moderator {
    /// A finding of high risk blocks the text.
    pub async fn moderate(&self, snapshot: &Snapshot, tenant: &str, output: &Value) -> Vec<Finding> {
        let Some(upstream) = snapshot.config.upstream.get(MODERATOR) else {
            return Vec::new();
        };
        if *output == "" {
            return Vec::new();
        }
        let text = output.as_str().map_or_else(|| output.to_string(), String::from);
        let settings =
            snapshot.config.guard.moderation.as_ref().map(|own| own.get_ref().clone()).unwrap_or_default();
        let calls = HttpCaller {
            client: Client::trusting(tenant),
            config: snapshot.config.clone(),
            breakers: self.upstreams.clone(),
            deadline: Instant::now() + settings.timeout,
            has_effects: false,
            key: None,
        };
        let judged = async {
            let request =
                request(upstream.url.clone(), snapshot.tools.credential(MODERATOR), &settings, &text)?;
            let response = calls
                .send(&format!("the upstream {MODERATOR}"), request)
                .await
                .map_err(|failure| failure.message)?;
            if !response.status.is_success() {
                return Err(format!("it answered {}", response.status));
            }
            flagged(&json_of(&response).unwrap_or_default(), &settings)
        };
        judged.await.unwrap_or_else(|why| {
            tracing::warn!("moderation failed: {why}");
            vec![Finding::new(
                UNAVAILABLE,
                if settings.when_down == WhenDown::Block { Risk::High } else { Risk::Low },
            )]
        })
    }
}

fn request(
    mut url: url::Url,
    credential: Option<&str>,
    settings: &Moderation,
    text: &str,
) -> Result<Request, String> {
    url.set_path(&format!(
        "{}/moderations",
        url.path().trim_end_matches('/').trim_end_matches("/moderations")
    ));
    let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    if let Some(credential) = credential {
        headers.insert(
            AUTHORIZATION,
            format!("Bearer {credential}")
                .parse()
                .map_err(|_| "its credential cannot be sent in a header")?,
        );
    }
    let mut body = json!({ "input": text });
    if let Some(model) = &settings.model {
        body["model"] = json!(model);
    }
    Ok(Request { method: Method::POST, url, headers, body: body.to_string().into() })
}

/// An answer that lacks a chosen category is a failure, or a misspelt one would pass everything.
fn flagged(answer: &Value, settings: &Moderation) -> Result<Vec<Finding>, String> {
    let given = answer["results"][0]["category_scores"].as_object().into_iter().flatten();
    let scores: BTreeMap<_, _> =
        given.filter_map(|(name, score)| Some((name.to_lowercase(), score.as_f64()?))).collect();
    let chosen: Vec<_> = settings.categories.iter().map(|name| name.trim().to_lowercase()).collect();
    if scores.is_empty() {
        return Err("its answer has no category_scores".into());
    }
    if let Some(missing) = chosen.iter().find(|name| !scores.contains_key(*name)) {
        return Err(format!("its answer has no score for the category {missing:?}"));
    }
    let over = scores
        .into_iter()
        .filter(|(name, score)| *score >= settings.threshold && (chosen.is_empty() || chosen.contains(name)));
    Ok(over
        .map(|(name, score)| Finding {
            score: Some(score),
            ..Finding::new(format!("moderation:{name}"), Risk::High)
        })
        .collect())
}
