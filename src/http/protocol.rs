//! What can differ between protocols in the handling that all routes share.

use super::reply::PROBLEM_TYPE;
use super::state::RouterState;
use crate::job::Problem;
use crate::services::json;
use crate::services::rejection::ProblemBody;
use axum::http::request::Parts;
use axum::routing::MethodRouter;
use schemars::SchemaGenerator;
use serde_json::{Value, json};

/// Reads a request's fields from its head and its body.
pub type ReadFields = fn(&Parts, &[u8]) -> Result<Value, Problem>;

#[derive(Clone, Copy)]
pub struct Protocol {
    /// The headers that can carry the API key, beside `Authorization`. In lower case.
    pub key_headers: &'static [&'static str],
    /// How to read the fields by which a repeated request is recognised. `None` ignores idempotency keys.
    pub idempotency_fields: Option<ReadFields>,
    /// Whether `/openapi.json` lists `Idempotency-Key` for its POST routes.
    pub documents_idempotency_key: bool,
    /// Adds the protocol's own middleware outside all the rest. This is where it rewords errors: a response that
    /// was made from a [`Problem`] carries that problem as an extension.
    pub wrap: fn(MethodRouter<RouterState>) -> MethodRouter<RouterState>,
    /// The `content` of an error response, for `/openapi.json`.
    pub describe_errors: fn(&mut SchemaGenerator) -> Value,
}

impl Protocol {
    /// JSON bodies, and errors as RFC 9457 problems. A route has this unless it names another.
    pub const DEFAULT: Self = Self {
        key_headers: &["x-api-key"],
        idempotency_fields: Some(|_, body| json::parse_or_default(body)),
        documents_idempotency_key: true,
        wrap: |handler| handler,
        describe_errors: |schemas| json!({ PROBLEM_TYPE: { "schema": schemas.subschema_for::<ProblemBody>() } }),
    };
}
