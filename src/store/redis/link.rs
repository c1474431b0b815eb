//! The connection that scripts run on: checked when it is made, and replaced when it fails or goes silent.

use super::scripts::CONNECTIONS;
use super::server::{Address, Connection, Server};
use super::subscription;
use crate::job::random_hex;
use crate::store::Condition;
use crate::store::changes::Changes;
use crate::store::interface::{FORMAT, newer_format};
use anyhow::{Result, bail, ensure};
use redis::aio::MultiplexedConnection;
use redis::{InfoDict, Script, ScriptInvocation, Value};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

/// A connection that has answered nothing for this long is given up. With the heartbeat's period and one
/// call's timeout, a silent one is replaced within 12 s.
const LONGEST_SILENCE: Duration = Duration::from_secs(6);

pub struct Link {
    connection: Connection,
    pub address: Address,
    /// Identifies this daemon to the scripts. With `generation`, it is a fencing token: they refuse whatever
    /// an older link sent.
    client_id: String,
    generation: u64,
    /// When the first command since the last reply was sent.
    unanswered_since: Mutex<Option<Instant>>,
    abandoned: AtomicBool,
    subscription: Option<AbortOnDropHandle<()>>,
}

impl Link {
    /// A call of a script, with the arguments that `prelude.lua` lists.
    pub fn invocation<'a>(
        &self,
        script: &'a Script,
        time: &str,
        operation: &str,
        input: &str,
        value: &[u8],
    ) -> ScriptInvocation<'a> {
        let mut invocation = script.prepare_invoke();
        invocation.arg(time).arg(operation).arg(input).arg(value).arg(&self.client_id).arg(self.generation);
        invocation
    }

    /// Runs one exchange with Redis, and notes whether it was answered.
    pub async fn exchange<T, F: Future<Output = T>>(
        &self,
        run: impl FnOnce(MultiplexedConnection) -> F,
    ) -> T {
        self.unanswered_since.lock().expect("no holder panics").get_or_insert_with(Instant::now);
        let reply = run(self.connection.commands.clone()).await;
        *self.unanswered_since.lock().expect("no holder panics") = None;
        reply
    }

    /// The next call makes a new link.
    pub fn abandon(&self) {
        self.abandoned.store(true, Ordering::Relaxed);
    }

    fn is_silent(&self) -> bool {
        let since = *self.unanswered_since.lock().expect("no holder panics");
        since.is_some_and(|since| since.elapsed() >= LONGEST_SILENCE)
    }
}

/// Keeps one working [`Link`].
pub struct Connector {
    server: Mutex<Arc<Server>>,
    changes: Arc<Changes>,
    current: tokio::sync::Mutex<Option<Arc<Link>>>,
    client_id: String,
    generations: AtomicU64,
    /// Whether the last attempt to connect found a cluster that scripts cannot run on.
    met_cluster: AtomicBool,
}

impl Connector {
    pub fn new(server: Server, changes: Arc<Changes>) -> Self {
        Self {
            server: Mutex::new(Arc::new(server)),
            changes,
            current: Default::default(),
            client_id: random_hex(8),
            generations: AtomicU64::new(0),
            met_cluster: AtomicBool::new(false),
        }
    }

    pub fn server(&self) -> Arc<Server> {
        self.server.lock().expect("no holder panics").clone()
    }

    /// Changes the settings for later links. The current one stays connected.
    pub fn replace_server(&self, server: Server) {
        *self.server.lock().expect("no holder panics") = Arc::new(server);
    }

    pub fn met_cluster(&self) -> bool {
        self.met_cluster.load(Ordering::Relaxed)
    }

    pub async fn link(&self) -> Result<Arc<Link>> {
        let mut current = self.current.lock().await;
        if let Some(link) = &*current {
            if link.is_silent() {
                tracing::warn!("the connection to Redis at {} has gone silent; making another", link.address);
            } else if !link.abandoned.load(Ordering::Relaxed) {
                return Ok(link.clone());
            }
        }
        *current = None;
        let link = Arc::new(self.open().await?);
        *current = Some(link.clone());
        Ok(link)
    }

    async fn open(&self) -> Result<Link> {
        let server = self.server();
        let address = server.locate().await?;
        let connection = match server.connect(&address, &server.login).await {
            Ok(connection) => connection,
            Err(error) => {
                self.met_cluster.store(false, Ordering::Relaxed);
                return Err(error);
            }
        };
        let mut commands = connection.commands.clone();
        if server.uses_sentinel() {
            check_is_master(&mut commands).await?;
        }
        let is_unusable = is_unusable_cluster(&mut commands).await;
        self.met_cluster.store(is_unusable, Ordering::Relaxed);
        ensure!(!is_unusable, Condition::Cluster.message());

        let mut link = Link {
            connection,
            address: address.clone(),
            client_id: self.client_id.clone(),
            generation: self.generations.fetch_add(1, Ordering::Relaxed),
            unanswered_since: Mutex::default(),
            abandoned: AtomicBool::new(false),
            subscription: None,
        };
        let greeting = link.invocation(&CONNECTIONS, "", "open", &FORMAT.to_string(), &[]);
        let format: String = greeting.invoke_async(&mut commands).await?;
        ensure!(format == FORMAT.to_string(), newer_format(format));

        let listening = subscription::keep_listening(server, address, self.changes.clone());
        link.subscription = Some(AbortOnDropHandle::new(tokio::spawn(listening)));
        Ok(link)
    }
}

/// A Sentinel's answer can be stale, so the server itself is asked for its role.
async fn check_is_master(commands: &mut MultiplexedConnection) -> Result<()> {
    let role: Vec<Value> = redis::cmd("ROLE").query_async(commands).await?;
    match role.first() {
        Some(Value::BulkString(name)) if name == b"master" => Ok(()),
        _ => bail!("the server that Sentinel names is not a master; a failover may be under way"),
    }
}

/// Scripts use keys of many slots, so one shard must have them all. A plain server refuses the question.
async fn is_unusable_cluster(commands: &mut MultiplexedConnection) -> bool {
    match redis::cmd("CLUSTER").arg("INFO").query_async::<InfoDict>(commands).await {
        Ok(info) => info.get::<u64>("cluster_size").is_some_and(|shards| shards != 1),
        Err(_) => false,
    }
}
