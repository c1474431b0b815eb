//! Reads a request's body, query and path within their limits, and names the field when it is wrong.

use crate::job::{Code, Problem};
use crate::services::json::{parse, parse_or_default, shortened};
use crate::services::sessions::Upload;
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{FromRequest, FromRequestParts, Path, Query, Request};
use axum::http::request::Parts;
use futures_util::{StreamExt, stream};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use std::time::Duration;

const MAX_PAUSE: Duration = Duration::from_secs(30);
/// The body as `T`, whatever its content type: `curl -d` calls JSON a form.
pub struct JsonBody<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        parse(&read(request.into_body()).await?).map(Self)
    }
}

/// As [`JsonBody`], where no body at all will do.
pub struct OrEmpty<T>(pub T);

impl<T: DeserializeOwned + Default, S: Sync> FromRequest<S> for OrEmpty<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        parse_or_default(&read(request.into_body()).await?).map(Self)
    }
}

/// The query as `T`.
pub struct Options<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Options<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let query = Query::try_from_uri(&parts.uri);
        query
            .map(|Query(options)| Self(options))
            .map_err(|rejection| super::query::refusal(&rejection.body_text()))
    }
}

/// The variable parts of the path as `T`.
pub struct Named<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Named<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(names)| Self(names))
            .map_err(|rejection| Problem::invalid("path", shortened(&rejection.body_text())))
    }
}

/// The next piece of a body, or `None` at its end.
pub async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, Problem> {
    match tokio::time::timeout(MAX_PAUSE, body.frame()).await {
        Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
        Ok(Some(Err(_))) => Err(Problem::new(Code::Malformed, "body: it was cut short")),
        Ok(None) => Ok(None),
        Err(_) => Err(Problem::new(Code::RequestTimeout, format!("body: nothing came for {MAX_PAUSE:?}"))),
    }
}

pub fn upload_of(body: Body) -> Upload {
    let announced_bytes = body.size_hint().lower();
    let chunks = stream::try_unfold(body, async |mut body| {
        Ok(next_chunk(&mut body).await?.map(|chunk| (chunk, body)))
    });
    Upload { announced_bytes, chunks: chunks.boxed() }
}

/// The whole body, which [`super::body_budget`] has already read within its limits.
pub async fn read(body: Body) -> Result<Bytes, Problem> {
    Ok(body.collect().await.map_err(Problem::fault)?.to_bytes())
}
