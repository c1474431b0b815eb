//! A session as envd and the interpreter see it, and the tokens that open it.

use crate::job::Problem;
use crate::layers::Caller;
use crate::services::sessions::{OpenSession, Sessions};
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use std::sync::Arc;

/// The purpose of `envdAccessToken`, for [`OpenSession::token`].
pub const ENVD_TOKEN: &str = "e2b envd";
/// And of `trafficAccessToken`.
pub const TRAFFIC_TOKEN: &str = "e2b traffic";

/// The sandbox whose token a request has shown. `caller` is its owner.
#[derive(Clone)]
pub struct Sandbox {
    pub sessions: Arc<Sessions>,
    pub caller: Caller,
    pub open: Arc<OpenSession>,
}

impl<S: Sync> FromRequestParts<S> for Sandbox {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        parts.extensions.remove().ok_or_else(|| Problem::fault("the request has no sandbox"))
    }
}
