//! A [`Channel`] for async code.

use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use wire::channel::Channel;

pub struct AsyncChannel(AsyncFd<Watched>);

struct Watched(Channel);

impl AsFd for Watched {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Watched {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

impl AsyncChannel {
    pub fn new(channel: Channel) -> io::Result<Self> {
        register(Watched(channel)).map(Self)
    }

    pub async fn send(&self, message: &impl Serialize) -> io::Result<()> {
        self.0.async_io(Interest::WRITABLE, |watched| watched.0.try_send(message)).await
    }

    pub async fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        self.0.async_io(Interest::READABLE, |watched| watched.0.try_receive()).await
    }
}

/// Has the runtime watch the descriptor that `owner` keeps open for as long as it lives.
#[expect(
    deprecated,
    reason = "the replacement is unsafe only because a bare `RawFd` fits it, which `AsFd` rules out"
)]
pub fn register<T: AsFd + AsRawFd>(owner: T) -> io::Result<AsyncFd<T>> {
    AsyncFd::new(owner)
}
