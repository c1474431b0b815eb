//! Counts the descriptors that proxies, HTTP tools and requests to sessions' agents hold, and opens their outbound connections.
//!
//! The gateway's `RLIMIT_NOFILE` is divided so that no use can starve another:
//!
//! | Part | For |
//! |---|---|
//! | A half | Clients' connections |
//! | A quarter | The pipes of cells, whose number the supervisor limits to a twentieth |
//! | An eighth | The sockets counted here. One tenant may hold half of them |
//! | An eighth | Each proxy's listener and the one connection that it is refusing, and name lookups |

use crate::shares::{Share, Shares};
use nix::sys::resource::{Resource, getrlimit};
use std::io;
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one address of a name has to itself, before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 4;

static SOCKETS: LazyLock<Shares> = LazyLock::new(|| {
    let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE).expect("the gateway read this limit as it started");
    let all = limit as usize / 8;
    // Two tenants can take all but the reserve, and it takes sixteen to use that up as well.
    let reserve = all / 4;
    // An even number, since a proxy connection needs two sockets.
    let reserve_each = (reserve / 16).next_multiple_of(2);
    Shares::new(all / 2 - reserve_each, all - reserve).with_reserve(reserve_each, reserve)
});

/// The tenant's share of outbound sockets, in descriptors.
pub fn share_of(tenant: &str) -> Share {
    SOCKETS.of(tenant)
}

/// Takes the first address that answers, since a host may have a route for one family that leads nowhere.
///
/// The caller must hold a permit for one socket. Attempts beside the first are made only while `sockets` has
/// room for them.
pub async fn connect(mut addresses: Vec<SocketAddr>, sockets: &Share) -> io::Result<TcpStream> {
    if let Some(other) = addresses.iter().position(|address| address.is_ipv4() != addresses[0].is_ipv4()) {
        addresses.swap(1, other);
    }
    let mut waiting = addresses.into_iter().take(MAX_ADDRESSES);
    let mut attempts = JoinSet::new();
    let mut failure = io::ErrorKind::AddrNotAvailable.into();
    loop {
        let extra_socket = if attempts.is_empty() { None } else { sockets.try_acquire(1) };
        let has_room = attempts.is_empty() || extra_socket.is_some();
        if has_room && let Some(address) = waiting.next() {
            attempts.spawn(async move {
                let _extra_socket = extra_socket;
                timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await?
            });
        } else {
            drop(extra_socket);
        }
        match timeout(HEAD_START, attempts.join_next()).await {
            Ok(Some(attempt)) => match attempt? {
                Ok(stream) => return stream.set_nodelay(true).map(|()| stream),
                Err(error) => failure = error,
            },
            Ok(None) => return Err(failure),
            Err(_) => {}
        }
    }
}
