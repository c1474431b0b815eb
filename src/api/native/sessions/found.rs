//! Finds the session that a request's path names.

use crate::http::RouterState;
use crate::http::body::Named;
use crate::job::Problem;
use crate::layers::Caller;
use crate::services::sessions::{OpenSession, Sessions};
use axum::extract::{FromRef, FromRequestParts, Request};
use axum::http::{HeaderValue, request::Parts};
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::MethodRouter;
use serde::Deserialize;
use std::sync::{Arc, OnceLock};

/// On the first reply after a session's processes and variables were lost, as they are by a pause.
const STATE_LOST: &str = "cordon-state-lost";

pub struct Found {
    pub sessions: Arc<Sessions>,
    pub caller: Caller,
    pub open: Arc<OpenSession>,
}

#[derive(Deserialize)]
struct SessionId {
    id: String,
}

/// Where the extractor leaves the session, for [`announcing_losses`].
#[derive(Clone, Default)]
struct Touched(Arc<OnceLock<Arc<OpenSession>>>);

impl FromRequestParts<RouterState> for Found {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &RouterState) -> Result<Self, Problem> {
        let Named(SessionId { id }) = Named::from_request_parts(parts, state).await?;
        let caller: Caller =
            parts.extensions.remove().ok_or_else(|| Problem::fault("the request has no caller"))?;
        let sessions: Arc<Sessions> = FromRef::from_ref(state);
        let target = parts.uri.path_and_query().map_or("", |target| target.as_str());
        let open = sessions.find(&caller, &id, target).await?;
        if let Some(Touched(slot)) = parts.extensions.get() {
            slot.get_or_init(|| open.clone());
        }
        Ok(Self { sessions, caller, open })
    }
}

pub fn announcing_losses(handler: MethodRouter<RouterState>) -> MethodRouter<RouterState> {
    handler.route_layer(from_fn(async |mut request: Request, next: Next| -> Response {
        let touched = Touched::default();
        request.extensions_mut().insert(touched.clone());
        let mut response = next.run(request).await;
        if let Some(open) = touched.0.get() {
            announce_loss(open, &mut response);
        }
        response
    }))
}

pub fn announce_loss(open: &OpenSession, response: &mut Response) {
    if open.announce_loss() {
        response.headers_mut().insert(STATE_LOST, HeaderValue::from_static("true"));
    }
}
