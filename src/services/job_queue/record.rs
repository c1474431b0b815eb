//! A queued job's record, which it has from its first start: one line of JSON, then its result.

use crate::job::{Code, Problem, random_hex};
use crate::layers::{EndedBy, Unsent};
use crate::store::{self, Hold, Micros, Store};
use hyper::body::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::time::Duration;

/// A running job's record outlasts any run, and any wait for a daemon to take it over.
pub(super) const RUNNING_LIFE: Duration = Duration::from_secs(366 * 86_400);

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct JobRef {
    pub tenant: String,
    pub id: String,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "stage", rename_all = "snake_case")]
pub enum Stage {
    Running {
        node: String,
        starts: u64,
        cancelled: bool,
        /// Who cancelled it, if not its own tenant.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        ended_by: Option<EndedBy>,
    },
    /// `used` holds the amounts that settle its quotas, from `Used::amounts`.
    Done {
        used: Vec<u64>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        ending: Option<Ending>,
    },
}

/// Kept beside the result of a job that was queued with a note.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ending {
    pub note: Value,
    pub finished_at: Micros,
}

pub struct Record {
    pub stamp: String,
    pub stage: Stage,
    pub result: Bytes,
    pub unsent: Option<Unsent>,
}

impl Record {
    pub(super) fn decode(record: store::Record, unsent: Option<Unsent>) -> Result<Self, Problem> {
        let (stage, result) = record.split().ok_or_else(|| {
            Problem::new(Code::StoreDown, "this job's record is damaged; send the job again")
        })?;
        let start = record.value.len() - result.len();
        Ok(Self { result: Bytes::from(record.value).slice(start..), stamp: record.stamp, stage, unsent })
    }
}

impl JobRef {
    /// Its owner has no lease, so no daemon's death refunds it.
    pub(super) fn hold(&self) -> Hold {
        Hold { owner: "queue".into(), id: self.id.clone() }
    }

    pub fn key(&self) -> String {
        format!("job:{}", json!([self.tenant, self.id]))
    }

    pub(super) async fn read(&self, store: &dyn Store) -> Result<Option<Record>, Problem> {
        store.get(&self.key()).await?.map(|record| Record::decode(record, None)).transpose()
    }

    pub(super) async fn begin(
        &self,
        store: &dyn Store,
        expected: Option<&str>,
        stage: Stage,
    ) -> Result<bool, Problem> {
        store
            .swap(
                &self.key(),
                expected,
                Some((&store::Record::join(random_hex(8), &stage, &[]), RUNNING_LIFE)),
            )
            .await
    }

    pub(super) async fn finish(
        &self,
        store: &dyn Store,
        expected: Option<&str>,
        done: &Stage,
        result: &[u8],
        keep: Duration,
    ) -> Result<bool, Problem> {
        let record = store::Record::join(random_hex(8), done, result);
        store.swap(&self.key(), expected, Some((&record, keep))).await
    }
}
