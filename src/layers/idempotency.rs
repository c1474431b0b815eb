//! One key, one run.
//!
//! A key's record is first a claim by the node that runs it, then the reply. Its value is one line of JSON
//! (a [`Header`]), followed by the reply's body.

use super::Unsent;
use super::queue::Queue;
use crate::job::{Code, Problem, random_hex};
use crate::store::{Node, Record, Topic};
use hmac::{Hmac, Mac};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::Sha256;
use std::sync::Arc;
use std::time::Duration;

/// A claim outlives any wait and run.
const CLAIM_LIFE: Duration = Duration::from_secs(30 * 86_400);
/// A reply that is not to be kept stays this long, for the duplicates that were already waiting.
const HANDOVER: Duration = Duration::from_secs(5);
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
pub struct Reply {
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
    /// Do the work, and give its reply to [`Duty::finish`].
    Won(Duty),
    Replay(Reply, Option<Unsent>),
    /// Its first run died with its daemon, and could have had effects. Say so to [`Duty::finish`].
    Interrupted(Duty),
}

pub struct Idempotency(pub Arc<Queue>);

impl Idempotency {
    /// The same for payloads that differ only in key order, white space, nulls or how a number is written.
    pub fn fingerprint(route: &str, mut payload: Value) -> String {
        fn tidy(value: &mut Value) {
            match value {
                Value::Object(members) => {
                    members.retain(|_, member| !member.is_null());
                    members.sort_keys();
                    members.values_mut().for_each(tidy);
                }
                Value::Array(items) => items.iter_mut().for_each(tidy),
                Value::Number(number) if number.is_f64() => {
                    let whole = number.as_f64().filter(|float| float.fract() == 0.0 && float.abs() < 9e15);
                    *value = whole.map_or(value.take(), |float| json!(float as i64));
                }
                _ => {}
            }
        }
        tidy(&mut payload);
        crate::audit::sha256(Value::Array(vec![route.into(), payload]).to_string())
    }

    /// Waits while another request with this key is running.
    pub async fn claim(&self, operation: Operation) -> Result<Claim, Problem> {
        let (store, key) = (&self.0.node.store, self.record_key(&operation).await?);
        let mut awaited = None;
        let mut record_watch = store.changes().watch(&operation.tenant, Topic::Record(&key));
        loop {
            let (found, unsent) = self.0.stored_reply(&operation.tenant, &key).await?;
            let (mut interrupted, mut inherited) = (false, None);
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
                            Reply { status, body: body.to_vec(), provisional: false },
                            unsent,
                        ));
                    }
                    Stage::Running { node, work } if self.0.node.is_dead(&node).await? => {
                        (interrupted, inherited) = (operation.has_effects, Some(work));
                    }
                    Stage::Running { node, .. } => {
                        awaited = Some(claim);
                        if store.is_shared() || node == self.0.node.id {
                            record_watch.changed().await;
                        } else {
                            tokio::time::sleep(PREDECESSOR_CHECK).await;
                        }
                        continue;
                    }
                }
            }
            // Made first: if the store's answer is lost, the claim may stand all the same.
            let mut duty = Duty::new(
                self.0.node.clone(),
                key.clone(),
                &operation,
                inherited.unwrap_or_else(|| random_hex(16)),
            );
            let claim = duty.record(
                duty.stamp.clone(),
                Stage::Running { node: self.0.node.id.clone(), work: duty.work.clone() },
                &[],
            );
            if store
                .swap(&key, found.as_ref().map(|record| &*record.stamp), Some((&claim, CLAIM_LIFE)))
                .await?
            {
                return Ok(if interrupted { Claim::Interrupted(duty) } else { Claim::Won(duty) });
            }
            duty.owed = false;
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

    /// Made by whichever daemon needs it first.
    async fn secret(&self) -> Result<Vec<u8>, Problem> {
        loop {
            if let Some(record) = self.0.node.store.get(SECRET_KEY).await? {
                return Ok(record.value);
            }
            let secret = Record { stamp: random_hex(8), value: random_hex(32).into_bytes() };
            self.0.node.store.swap(SECRET_KEY, None, Some((&secret, SECRET_LIFE))).await?;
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
pub struct Duty {
    /// An id for the work. It is that of the dead claim which this took over, if any.
    pub work: String,
    node: Arc<Node>,
    key: String,
    stamp: String,
    fingerprint: String,
    keep: Duration,
    keep_faults: Duration,
    owed: bool,
    ending: Option<(Record, Duration)>,
}

impl Duty {
    fn new(node: Arc<Node>, key: String, operation: &Operation, work: String) -> Self {
        let Operation { keep, keep_faults, .. } = *operation;
        let (stamp, fingerprint) = (random_hex(8), operation.fingerprint.clone());
        Self { work, node, key, stamp, fingerprint, keep, keep_faults, owed: true, ending: None }
    }

    fn record(&self, stamp: String, stage: Stage, body: &[u8]) -> Record {
        Record::join(
            stamp,
            &Header { fingerprint: self.fingerprint.clone(), claim: self.stamp.clone(), stage },
            body,
        )
    }

    /// In place of the operation's `keep`.
    pub fn keep_for(&mut self, keep: Duration) {
        self.keep = keep;
    }

    /// Stores the reply, or frees the key after a refusal. If the store is down, the reply must not be sent,
    /// since it is not durable yet; it is stored once the store is back.
    pub async fn finish(mut self, reply: &Reply) -> Result<(), Problem> {
        let keep = match reply.status {
            _ if reply.provisional => None,
            200..300 => Some(self.keep),
            500 => Some(self.keep.min(self.keep_faults)),
            _ => None,
        };
        self.ending = keep.map(|keep| {
            let stage = Stage::Done { status: reply.status, kept: !keep.is_zero() };
            (self.record(random_hex(8), stage, &reply.body), if keep.is_zero() { HANDOVER } else { keep })
        });
        let stored = end_claim(&*self.node.store, &self.key, &self.stamp, &self.ending).await;
        self.owed = stored.is_err();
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

impl Drop for Duty {
    fn drop(&mut self) {
        if self.owed {
            let owed = Arc::new((
                std::mem::take(&mut self.key),
                std::mem::take(&mut self.stamp),
                self.ending.take(),
            ));
            self.node.keep_trying(move |store| {
                let owed = owed.clone();
                async move { end_claim(&*store, &owed.0, &owed.1, &owed.2).await }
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
        let (tenant, name, fingerprint) = Default::default();
        Operation { tenant, name, key: Key::Given(key.into()), fingerprint, has_effects, keep, keep_faults }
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
            let layer = Idempotency(Queue::new(Node::new(store.clone(), None), 0, Box::new(|| 0)).into());
            for (status, seconds) in [(200, 3600), (500, 30), (429, 0), (503, 0)] {
                let claim = async || layer.claim(operation(&format!("{status}"), false)).await.unwrap();
                let reply = Reply { status, body: b"a\nb".to_vec(), provisional: false };
                let Claim::Won(duty) = claim().await else { panic!("the key is new") };
                duty.finish(&reply).await.unwrap();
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
                .map(|()| Idempotency(Queue::new(Node::new(store.clone(), None), 0, Box::new(|| 0)).into()));
            for (key, has_effects) in [("pure", false), ("effects", true)] {
                std::mem::forget(dead.claim(operation(key, has_effects)).await.unwrap());
            }
            assert!(matches!(alive.claim(operation("pure", false)).await, Ok(Claim::Won(_))));
            assert!(matches!(alive.claim(operation("effects", true)).await, Ok(Claim::Interrupted(_))));
        }
    }
}
