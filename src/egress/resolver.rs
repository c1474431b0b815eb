//! Name lookups and the host's own addresses, behind a trait so that the egress rules can be tested.

use crate::shares::{Share, Shares};
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tokio::sync::Semaphore;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(15);
/// A lookup cannot be cancelled, and holds one of the 512 blocking threads that the whole gateway shares.
static LOOKUPS: LazyLock<Shares> = LazyLock::new(|| Shares::new(64, 128));
const LOOKUPS_PER_JOB: usize = 8;

#[async_trait::async_trait]
pub trait Resolver: Send + Sync {
    async fn resolve(&self, name: &str) -> io::Result<Vec<IpAddr>>;

    /// The addresses of the host's network interfaces.
    fn host_addresses(&self) -> io::Result<Vec<IpAddr>>;
}

/// The C library's resolver. Each job has its own, so that its slow names delay no other job's.
pub struct SystemResolver {
    job_lookups: Arc<Semaphore>,
    tenant_lookups: Share,
}

impl SystemResolver {
    pub fn new(tenant: &str) -> Self {
        Self { job_lookups: Arc::new(Semaphore::new(LOOKUPS_PER_JOB)), tenant_lookups: LOOKUPS.of(tenant) }
    }
}

#[async_trait::async_trait]
impl Resolver for SystemResolver {
    async fn resolve(&self, name: &str) -> io::Result<Vec<IpAddr>> {
        let name = name.to_owned();
        let lookup = async {
            let job_permit = self.job_lookups.clone().acquire_owned().await;
            let tenant_permit = self.tenant_lookups.acquire(1).await;
            tokio::task::spawn_blocking(move || {
                // The thread holds the permits, since it runs on after a timeout.
                let _permits = (job_permit, tenant_permit);
                Ok((name, 0).to_socket_addrs()?.map(|found| found.ip()).collect())
            })
            .await?
        };
        tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await?
    }

    fn host_addresses(&self) -> io::Result<Vec<IpAddr>> {
        let found = nix::ifaddrs::getifaddrs()?.filter_map(|interface| {
            let address = interface.address?;
            let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
            v4.or_else(|| address.as_sockaddr_in6().map(|v6| v6.ip().into()))
        });
        Ok(found.collect())
    }
}
