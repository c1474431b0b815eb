//! Runs the requests that share an idempotency key once, and gives them all the same reply.
//!
//! A key's record is first a claim by the node that runs it, then the reply. Its value is one line of JSON
//! (a [`Header`]), followed by the reply's body.

use super::unsent::{Unsent, UnsentReplies};
use crate::job::{Code, Problem, random_hex};
use crate::store::{Node, Record, Topic};
use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::Sha256;
use std::sync::Arc;
use std::time::Duration;

/// How long the store keeps a claim: longer than any request can wait and run.
const CLAIM_LIFE: Duration = Duration::from_secs(30 * 86_400);
/// A reply that is not to be kept stays this long, for the duplicates that were already waiting.
const KEEP_FOR_WAITERS: Duration = Duration::from_secs(5);
/// How often a duplicate asks whether the gateway before this one, which claimed its key, counts as dead yet.
const PREDECESSOR_CHECK: Duration = Duration::from_millis(250);
const SECRET_KEY: &str = "secret:derived-keys";
const SECRET_LIFE: Duration = Duration::from_secs(100 * 365 * 86_400);

pub enum Key {
    Given(String),
    /// From the tenant, the operation and the payload, which names the user.
    Derived {
        sticky: bool,
    },
}

pub struct Operation {
    pub tenant: String,
    /// The route.
    pub name: String,
    pub key: Key,
    /// A hash of the payload's canonical form.
    pub fingerprint: String,
    /// Whether it could have changed anything outside its cell.
    pub has_effects: bool,
    pub keep: Duration,
    pub keep_faults: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StoredReply {
    pub status: u16,
    pub body: Vec<u8>,
    /// It says only that the work was cut short, and a repeat should do it again.
    pub provisional: bool,
}

#[derive(Serialize, Deserialize)]
struct Header {
    fingerprint: String,
    /// The stamp of the claim that this is, or answers.
    claim: String,
    #[serde(flatten)]
    stage: Stage,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "stage", rename_all = "snake_case")]
enum Stage {
    Running { node: String, work: String },
    Done { status: u16, kept: bool },
}

/// How a keyed request is to be answered.
pub enum Claim {
    /// Do the work, and give its reply to [`ClaimGuard::finish`].
    Won(ClaimGuard),
    Replay(StoredReply, Option<Unsent>),
    /// The first run died with its daemon, and may have had effects. Give a reply that says so to
    ///  [`ClaimGuard::finish`].
    Interrupted(ClaimGuard),
}

pub struct Idempotency {
    pub node: Arc<Node>,
    pub unsent: Arc<UnsentReplies>,
}

impl Idempotency {
    /// The same for payloads that differ only in key order, white space, nulls or how a number is written.
    pub fn fingerprint(route: &str, mut payload: Value) -> String {
        fn normalize(value: &mut Value) {
            match value {
                Value::Object(members) => {
                    members.retain(|_, member| !member.is_null());
                    members.sort_keys();
                    members.values_mut().for_each(normalize);
                }
                Value::Array(items) => items.iter_mut().for_each(normalize),
                Value::Number(number) if number.is_f64() => {
                    if let Some(float) = number.as_f64()
                        && float.fract() == 0.0
                        && float.abs() < 9e15
                    {
                        *value = json!(float as i64);
                    }
                }
                _ => {}
            }
        }
        normalize(&mut payload);
        crate::audit::sha256(Value::Array(vec![route.into(), payload]).to_string())
    }

    /// Waits while another request with this key is running.
    pub async fn claim(&self, operation: Operation) -> Result<Claim, Problem> {
        let store = &self.node.store;
        let key = self.record_key(&operation).await?;
        let mut awaited = None;
        let mut record_watch = store.changes().watch(&operation.tenant, Topic::Record(&key));
        loop {
            let (found, unsent) = self.unsent.read_stored(&**store, &operation.tenant, &key).await?;
            let mut interrupted = false;
            let mut inherited = None;
            if let Some(record) = &found {
                let (Header { fingerprint, claim, stage }, body) = decode(record)?;
                let stale =
                    matches!(stage, Stage::Done { kept: false, .. }) && awaited.as_ref() != Some(&claim);
                match stage {
                    _ if stale => {}
                    _ if fingerprint != operation.fingerprint => {
                        return Err(Problem::new(
                            Code::IdempotencyMismatch,
                            "Idempotency-Key: it was used for another request",
                        ));
                    }
                    Stage::Done { status, .. } => {
                        return Ok(Claim::Replay(
                            StoredReply { status, body: body.to_vec(), provisional: false },
                            unsent,
                        ));
                    }
                    Stage::Running { node, work } if self.node.is_dead(&node).await? => {
                        interrupted = operation.has_effects;
                        inherited = Some(work);
                    }
                    Stage::Running { node, .. } => {
                        awaited = Some(claim);
                        if store.is_shared() || node == self.node.id {
                            record_watch.changed().await;
                        } else {
                            tokio::time::sleep(PREDECESSOR_CHECK).await;
                        }
                        continue;
                    }
                }
            }
            // The guard is made before the write: if the store's answer is lost, the claim may still have to be
            // freed.
            let mut guard = ClaimGuard::new(
                self.node.clone(),
                key.clone(),
                &operation,
                inherited.unwrap_or_else(|| random_hex(16)),
            );
            let claim = guard.record(
                guard.stamp.clone(),
                Stage::Running { node: self.node.id.clone(), work: guard.work_id.clone() },
                &[],
            );
            if store
                .swap(&key, found.as_ref().map(|record| &*record.stamp), Some((&claim, CLAIM_LIFE)))
                .await?
            {
                return Ok(if interrupted { Claim::Interrupted(guard) } else { Claim::Won(guard) });
            }
            guard.unfinished = false;
        }
    }

    async fn record_key(&self, operation: &Operation) -> Result<String, Problem> {
        let Operation { tenant, name, fingerprint, .. } = operation;
        Ok(match &operation.key {
            Key::Given(key) => format!("key:{}", json!([tenant, key])),
            Key::Derived { sticky } => {
                let mac = Hmac::<Sha256>::new_from_slice(&self.secret().await?).map_err(Problem::fault)?;
                let mac = mac.chain_update(json!([tenant, name, sticky, fingerprint]).to_string());
                format!("derived:{}", hex::encode(mac.finalize().into_bytes()))
            }
        })
    }

    /// The HMAC key for derived keys. Whichever daemon needs it first makes it.
    async fn secret(&self) -> Result<Vec<u8>, Problem> {
        loop {
            if let Some(record) = self.node.store.get(SECRET_KEY).await? {
                return Ok(record.value);
            }
            let secret = Record { stamp: random_hex(8), value: random_hex(32).into_bytes() };
            self.node.store.swap(SECRET_KEY, None, Some((&secret, SECRET_LIFE))).await?;
        }
    }
}

fn decode(record: &Record) -> Result<(Header, &[u8]), Problem> {
    let damaged = || {
        Problem::new(Code::StoreDown, "the stored reply for this Idempotency-Key is damaged; use another key")
    };
    record.split().ok_or_else(damaged)
}

/// A claim on a key. Dropped unfinished, it frees the key.
pub struct ClaimGuard {
    /// An id for the work. It is that of the dead claim which this took over, if any.
    pub work_id: String,
    node: Arc<Node>,
    key: String,
    stamp: String,
    fingerprint: String,
    keep: Duration,
    keep_faults: Duration,
    unfinished: bool,
    ending: Option<(Record, Duration)>,
}

impl ClaimGuard {
    fn new(node: Arc<Node>, key: String, operation: &Operation, work: String) -> Self {
        let Operation { keep, keep_faults, .. } = *operation;
        let stamp = random_hex(8);
        let fingerprint = operation.fingerprint.clone();
        Self {
            work_id: work,
            node,
            key,
            stamp,
            fingerprint,
            keep,
            keep_faults,
            unfinished: true,
            ending: None,
        }
    }

    fn record(&self, stamp: String, stage: Stage, body: &[u8]) -> Record {
        Record::join(
            stamp,
            &Header { fingerprint: self.fingerprint.clone(), claim: self.stamp.clone(), stage },
            body,
        )
    }

    /// Keeps the reply for this long, in place of the operation's `keep`.
    pub fn keep_for(&mut self, keep: Duration) {
        self.keep = keep;
    }

    /// Stores the reply, or frees the key after a refusal. If the store is down, the reply must not be sent,
    /// since it is not durable yet; it is stored once the store is back.
    pub async fn finish(mut self, reply: &StoredReply) -> Result<(), Problem> {
        let keep = match reply.status {
            _ if reply.provisional => None,
            200..300 => Some(self.keep),
            500 => Some(self.keep.min(self.keep_faults)),
            _ => None,
        };
        self.ending = keep.map(|keep| {
            let stage = Stage::Done { status: reply.status, kept: !keep.is_zero() };
            (
                self.record(random_hex(8), stage, &reply.body),
                if keep.is_zero() { KEEP_FOR_WAITERS } else { keep },
            )
        });
        let stored = end_claim(&*self.node.store, &self.key, &self.stamp, &self.ending).await;
        self.unfinished = stored.is_err();
        if keep.is_some() { stored } else { Ok(()) }
    }
}

async fn end_claim(
    store: &dyn crate::store::Store,
    key: &str,
    stamp: &str,
    ending: &Option<(Record, Duration)>,
) -> Result<(), Problem> {
    let ending = ending.as_ref().map(|(record, keep)| (record, *keep));
    // The claim is gone if Redis restarted empty.
    if !store.swap(key, Some(stamp), ending).await? && ending.is_some() {
        store.swap(key, None, ending).await?;
    }
    Ok(())
}

impl Drop for ClaimGuard {
    fn drop(&mut self) {
        if self.unfinished {
            let unfinished = Arc::new((
                std::mem::take(&mut self.key),
                std::mem::take(&mut self.stamp),
                self.ending.take(),
            ));
            self.node.keep_trying(move |store| {
                let unfinished = unfinished.clone();
                async move { end_claim(&*store, &unfinished.0, &unfinished.1, &unfinished.2).await }
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::tests::{Fixture, SECOND};

    fn operation(key: &str, has_effects: bool) -> Operation {
        let [keep, keep_faults] = [3600, 30].map(Duration::from_secs);

        Operation {
            tenant: String::new(),
            name: String::new(),
            key: Key::Given(key.into()),
            fingerprint: String::new(),
            has_effects,
            keep,
            keep_faults,
        }
    }

    #[test]
    fn the_fingerprint_ignores_only_how_a_payload_is_written() {
        let of = |text| Idempotency::fingerprint("/", serde_json::from_str(text).unwrap());
        assert_eq!(of(r#"{"a": 1, "b": {"c": [5000]}}"#), of(r#"{"b":{"c":[5e3],"d":null},"a":1.0}"#));
        assert_ne!(of(r#"{"a": [1, 2]}"#), of(r#"{"a": [2, 1]}"#));
    }

    #[tokio::test]
    async fn results_faults_and_refusals_are_each_kept_for_their_time() {
        for Fixture { store, clock, .. } in &Fixture::both() {
            let layer = Idempotency { node: Node::new(store.clone(), None), unsent: Arc::default() };
            for (status, seconds) in [(200, 3600), (500, 30), (429, 0), (503, 0)] {
                let claim = async || layer.claim(operation(&format!("{status}"), false)).await.unwrap();
                let reply = StoredReply { status, body: b"a\nb".to_vec(), provisional: false };
                let Claim::Won(guard) = claim().await else { panic!("the key is new") };
                guard.finish(&reply).await.unwrap();
                if seconds > 0 {
                    clock.advance(seconds * SECOND - 1);
                    assert!(matches!(claim().await, Claim::Replay(again, _) if again == reply));
                    clock.advance(1);
                }
                assert!(matches!(claim().await, Claim::Won(_)), "{status}");
            }
        }
    }

    #[tokio::test]
    async fn a_dead_nodes_work_is_run_again_unless_it_could_have_had_effects() {
        for Fixture { store, .. } in &Fixture::both() {
            let [dead, alive] = [(); 2]
                .map(|()| Idempotency { node: Node::new(store.clone(), None), unsent: Arc::default() });
            for (key, has_effects) in [("pure", false), ("effects", true)] {
                std::mem::forget(dead.claim(operation(key, has_effects)).await.unwrap());
            }
            assert!(matches!(alive.claim(operation("pure", false)).await, Ok(Claim::Won(_))));
            assert!(matches!(alive.claim(operation("effects", true)).await, Ok(Claim::Interrupted(_))));
        }
    }
}
