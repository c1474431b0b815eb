//! A file descriptor as a named field of a message.
//!
//! The kernel passes descriptors in a list beside a message's bytes (`SCM_RIGHTS`). In the JSON, an [`Fd`] is
//! its index in that list. serde gives no way to hand the list to a field, so while a message is encoded or
//! decoded the list is in a thread-local variable.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

thread_local! {
    static ATTACHED: RefCell<Vec<Option<Fd>>> = const { RefCell::new(Vec::new()) };
}

/// Clones share the descriptor, which is closed when the last is dropped.
#[derive(Clone, Debug)]
pub struct Fd(Arc<OwnedFd>);

impl Fd {
    pub fn new(fd: impl Into<OwnedFd>) -> Self {
        Self(Arc::new(fd.into()))
    }

    /// Fails only if the descriptor is shared, and cannot be duplicated.
    pub fn into_owned<T: From<OwnedFd>>(self) -> io::Result<T> {
        Arc::try_unwrap(self.0).or_else(|shared| shared.try_clone()).map(T::from)
    }
}

impl AsFd for Fd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Serialize for Fd {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let index = ATTACHED.with_borrow_mut(|attached| {
            attached.push(Some(self.clone()));
            attached.len() - 1
        });
        index.serialize(output)
    }
}

impl<'de> Deserialize<'de> for Fd {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let index = usize::deserialize(input)?;
        let fd = ATTACHED.with_borrow_mut(|attached| attached.get_mut(index)?.take());
        fd.ok_or_else(|| serde::de::Error::custom("a descriptor is missing"))
    }
}

/// A message's JSON, and the descriptors to send with it.
pub(crate) fn encode(message: &impl Serialize) -> serde_json::Result<(Vec<u8>, Vec<Fd>)> {
    let bytes = serde_json::to_vec(message);
    let fds = ATTACHED.take().into_iter().flatten().collect();
    Ok((bytes?, fds))
}

/// Fails unless the message names each of `fds` exactly once. On failure they are all closed.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8], fds: Vec<OwnedFd>) -> serde_json::Result<T> {
    ATTACHED.set(fds.into_iter().map(|fd| Some(Fd::new(fd))).collect());
    let message = serde_json::from_slice(bytes);
    let has_unnamed = ATTACHED.take().iter().any(Option::is_some);
    match message {
        Ok(_) if has_unnamed => Err(serde::de::Error::custom("a descriptor has no name")),
        other => other,
    }
}
