//! Limits the number of connections: in all, for each tenant, and of those that have shown no key.

use crate::config::Tenant;
use crate::job::{Code, Problem};
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

const MOST_CONNECTIONS: u64 = 8192;

pub struct Connections {
    room: Arc<Semaphore>,
    /// The most that one tenant may have, and the most that may be anonymous.
    share: usize,
    by_tenant: Mutex<HashMap<String, Arc<Semaphore>>>,
    anonymous: Mutex<Anonymous>,
}

/// The connections that have shown no key.
#[derive(Default)]
struct Anonymous {
    last_number: u64,
    /// Cancelling a token closes its connection.
    oldest_first: BTreeMap<u64, CancellationToken>,
}

/// Where a request came from.
#[derive(Clone)]
pub struct Peer {
    pub name: Arc<str>,
    /// The index of the `[[listener]]` that it came through, if any. Those ask for no key.
    pub keyless: Option<usize>,
    /// `http` or `https`. `None` on a Unix socket.
    pub scheme: Option<&'static str>,
    pub connection: Arc<Connection>,
}

pub struct Connection {
    all: Arc<Connections>,
    number: u64,
    pub evicted: CancellationToken,
    tenant: Mutex<Option<(Arc<Tenant>, OwnedSemaphorePermit)>>,
    _place: OwnedSemaphorePermit,
}

impl Connections {
    /// Connections get half of the descriptors, so that jobs always have theirs.
    pub fn new() -> io::Result<Arc<Self>> {
        let (descriptors, _) = nix::sys::resource::getrlimit(nix::sys::resource::Resource::RLIMIT_NOFILE)?;
        let most = MOST_CONNECTIONS.min(descriptors / 2) as usize;
        Ok(Arc::new(Self {
            room: Arc::new(Semaphore::new(most)),
            share: most / 2,
            by_tenant: Mutex::default(),
            anonymous: Mutex::default(),
        }))
    }

    fn anonymous(&self) -> MutexGuard<'_, Anonymous> {
        self.anonymous.lock().expect("no holder panics")
    }

    /// Waits for room. Anonymous connections cannot fill it, since the oldest of them is evicted.
    pub async fn admit(self: &Arc<Self>) -> io::Result<Arc<Connection>> {
        {
            let anonymous = &mut self.anonymous().oldest_first;
            while anonymous.len() >= self.share {
                let Some((_, oldest)) = anonymous.pop_first() else { break };
                oldest.cancel();
            }
        }
        let _place = self.room.clone().acquire_owned().await.map_err(io::Error::other)?;
        let evicted = CancellationToken::new();
        let mut anonymous = self.anonymous();
        anonymous.last_number += 1;
        let number = anonymous.last_number;
        anonymous.oldest_first.insert(number, evicted.clone());
        Ok(Arc::new(Connection { all: self.clone(), number, evicted, tenant: Mutex::default(), _place }))
    }
}

impl Connection {
    pub fn tenant(&self) -> Option<Arc<Tenant>> {
        self.tenant.lock().expect("no holder panics").as_ref().map(|(tenant, _)| tenant.clone())
    }

    /// Fails if the tenant has its share already. An anonymous connection then stays so, and can be evicted.
    pub fn assign_to(&self, tenant: &Arc<Tenant>) -> Result<(), Problem> {
        let mut owner = self.tenant.lock().expect("no holder panics");
        if owner.as_ref().is_some_and(|(owner, _)| owner.name() == tenant.name()) {
            return Ok(());
        }
        let share = self.all.share;
        let mut by_tenant = self.all.by_tenant.lock().expect("no holder panics");
        let own =
            by_tenant.entry(tenant.name().to_owned()).or_insert_with(|| Arc::new(Semaphore::new(share)));
        let place = own.clone().try_acquire_owned().map_err(|_| {
            Problem::new(
                Code::QueueFull,
                format!("this tenant has {share} connections open, which is the most"),
            )
            .retry_after(Duration::from_secs(1))
        })?;
        *owner = Some((tenant.clone(), place));
        self.all.anonymous().oldest_first.remove(&self.number);
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.all.anonymous().oldest_first.remove(&self.number);
    }
}
