//! The files of a `multipart/form-data` body, one after another.
//!
//! multer reads all of a body that is ready, however much that is. So it is handed a chunk only when it cannot go on
//! without one.

use crate::job::{Code, Problem};
use crate::services::json::shortened;
use crate::services::sessions::{Chunks, Upload};
use axum::body::Bytes;
use futures_util::FutureExt;
use futures_util::stream::{self, StreamExt};
use multer::{Field, Multipart};
use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Poll;

/// The most that may come before, or between, the contents of files.
const MAX_HEADER_BYTES: usize = 1 << 20;

pub struct Form {
    parser: Multipart<'static>,
    feeder: Arc<Feeder>,
}

struct Feeder {
    body: tokio::sync::Mutex<Chunks>,
    /// What the parser gets when it next polls its stream.
    next: Arc<Mutex<Poll<Option<Bytes>>>>,
}

impl Form {
    pub fn new(content_type: &str, body: Chunks) -> Result<Self, Problem> {
        let boundary = multer::parse_boundary(content_type).map_err(malformed)?;
        let next = Arc::new(Mutex::new(Poll::Pending));
        let feeder = Arc::new(Feeder { body: body.fuse().boxed().into(), next: next.clone() });
        let fed = stream::poll_fn(move |_| {
            std::mem::replace(&mut *next.lock().expect("no holder panics"), Poll::Pending)
        });
        Ok(Self { parser: Multipart::new(fed.map(Ok::<Bytes, Infallible>), boundary), feeder })
    }

    /// The next part named `file`: its file name, and its content, which must be used up before the next call.
    pub async fn next_file(&mut self) -> Result<Option<(Option<String>, Upload)>, Problem> {
        while let Some(field) = self.feeder.drive(self.parser.next_field()).await? {
            let is_file = field.name() == Some("file");
            // Browsers and httpx write these two so.
            let name = field.file_name().map(|name| name.replace("%22", "\"").replace("\\\\", "\\"));
            let mut chunks = content_of(field, self.feeder.clone());
            if is_file {
                return Ok(Some((name, Upload { announced_bytes: 0, chunks })));
            }
            while chunks.next().await.transpose()?.is_some() {}
        }
        Ok(None)
    }
}

fn content_of(field: Field<'static>, feeder: Arc<Feeder>) -> Chunks {
    let next = async |(mut field, feeder): (Field<'static>, Arc<Feeder>)| {
        let chunk = feeder.drive(field.chunk()).await?;
        Ok(chunk.map(|chunk| (chunk, (field, feeder))))
    };
    stream::try_unfold((field, feeder), next).boxed()
}

impl Feeder {
    /// Runs one step of the parser to its end.
    async fn drive<T>(&self, step: impl Future<Output = multer::Result<T>>) -> Result<T, Problem> {
        let mut step = pin!(step);
        let (mut fed_bytes, mut has_ended) = (0, false);
        loop {
            if let Some(outcome) = step.as_mut().now_or_never() {
                return outcome.map_err(malformed);
            } else if has_ended {
                return Err(malformed(multer::Error::IncompleteStream));
            } else if fed_bytes > MAX_HEADER_BYTES {
                return Err(Problem::invalid(
                    "body",
                    format!("no part begins within {MAX_HEADER_BYTES} bytes"),
                ));
            }
            let chunk = self.body.lock().await.next().await.transpose()?;
            fed_bytes += chunk.as_ref().map_or(0, Bytes::len);
            has_ended = chunk.is_none();
            *self.next.lock().expect("no holder panics") = Poll::Ready(chunk);
        }
    }
}

fn malformed(error: multer::Error) -> Problem {
    Problem::new(
        Code::Malformed,
        format!("body: it is no whole multipart form: {}", shortened(&error.to_string())),
    )
}
