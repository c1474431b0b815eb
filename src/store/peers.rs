//! Puts a question to every other node that shares the store, and answers theirs.
//!
//! Each node has a mailbox under its id, and each question has one for its answers.

use super::{Micros, Node, StoreResult, Topic};
use crate::job::{Problem, random_hex};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout_at};

/// How long the nodes have to answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
struct Request<Q> {
    question: Q,
    reply_to: String,
    /// A node that reads it later does nothing, since the asker has been told that it did not answer.
    expires: Micros,
}

#[derive(Serialize, Deserialize)]
struct Reply<A> {
    node: String,
    answer: A,
}

pub struct Answers<A> {
    /// Each with the id of its node.
    pub given: Vec<(String, A)>,
    /// The ids of the other nodes.
    pub unanswered: Vec<String>,
}

/// Waits until all have answered, or one answer `is_enough`, or the time is up.
pub async fn ask_other_nodes<A: DeserializeOwned>(
    node: &Node,
    question: impl Serialize,
    is_enough: impl Fn(&A) -> bool,
) -> StoreResult<Answers<A>> {
    let store = &node.store;
    // Just after an outage, a live node may have had no time to renew its lease.
    let mut unanswered = store.nodes(!node.trusts_leases()).await?;
    unanswered.retain(|other| *other != node.id);
    unanswered.sort();
    let mut answers = Answers { given: Vec::new(), unanswered };
    if answers.unanswered.is_empty() {
        return Ok(answers);
    }
    let deadline = Instant::now() + ANSWER_TIMEOUT;
    let expires = store.now() + ANSWER_TIMEOUT.as_micros() as Micros;
    let mailbox = random_hex(16);
    let request = Request { question, reply_to: mailbox.clone(), expires };
    let message = serde_json::to_vec(&request).map_err(Problem::fault)?;
    let mut mail = store.changes().watch("", Topic::Mail(&mailbox));
    store.send(&answers.unanswered, &message).await?;
    loop {
        let is_late = timeout_at(deadline, mail.changed()).await.is_err();
        for message in store.receive(&mailbox).await? {
            if let Ok(reply) = serde_json::from_slice::<Reply<A>>(&message) {
                answers.unanswered.retain(|other| *other != reply.node);
                answers.given.push((reply.node, reply.answer));
            }
        }
        let has_enough = answers.given.iter().any(|(_, answer)| is_enough(answer));
        if is_late || has_enough || answers.unanswered.is_empty() {
            return Ok(answers);
        }
    }
}

/// Runs for as long as the daemon does, if the store is shared. A question that only a newer cordon knows
/// gets no answer.
pub async fn answer_other_nodes<Q, A, F>(node: Arc<Node>, answer: impl Fn(Q) -> F)
where
    Q: DeserializeOwned,
    A: Serialize + Send + 'static,
    F: Future<Output = A> + Send + 'static,
{
    if !node.store.is_shared() {
        return;
    }
    let mut mail = node.store.changes().watch("", Topic::Mail(&node.id));
    loop {
        let Ok(messages) = node.store.receive(&node.id).await else {
            sleep(RETRY_PAUSE).await;
            continue;
        };
        for message in messages {
            if let Ok(Request { question, reply_to, expires }) = serde_json::from_slice(&message)
                && node.store.now() < expires
            {
                tokio::spawn(reply(node.clone(), reply_to, answer(question)));
            }
        }
        mail.changed().await;
    }
}

async fn reply<A: Serialize>(node: Arc<Node>, mailbox: String, answering: impl Future<Output = A>) {
    let answer = answering.await;
    let Ok(message) = serde_json::to_vec(&Reply { node: node.id.clone(), answer }) else { return };
    if let Err(problem) = node.store.send(&[mailbox], &message).await {
        tracing::warn!("cannot answer another node: {problem}");
    }
}
