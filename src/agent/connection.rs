//! One request's connection to an agent: a stream of parts, each its length (4 bytes, little-endian) and its bytes.

use nix::sys::socket::{MsgFlags, recv};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::UnixStream;

/// The largest part of a file, an archive or a stream.
pub const CHUNK_BYTES: usize = 256 * 1024;
/// The largest JSON message: a command with all of its variables escaped, or a listing.
const MAX_MESSAGE_BYTES: usize = 8 << 20;

const HANG_UP_POLL: Duration = Duration::from_millis(100);

pub struct Connection(UnixStream);

impl Connection {
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let socket = std::os::unix::net::UnixStream::from(socket);
        socket.set_nonblocking(true)?;
        UnixStream::from_std(socket).map(Self)
    }

    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.send_part(&serde_json::to_vec(message)?).await
    }

    pub async fn send_part(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(&[&(bytes.len() as u32).to_le_bytes(), bytes].concat()).await
    }

    /// Sends a part of data, which may be of any size. It sends nothing for no bytes, since that would end the data.
    pub async fn send_data(&mut self, bytes: &[u8]) -> io::Result<()> {
        for chunk in bytes.chunks(CHUNK_BYTES) {
            self.send_part(chunk).await?;
        }
        Ok(())
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        Ok(serde_json::from_slice(&self.receive_part(MAX_MESSAGE_BYTES).await?)?)
    }

    /// Memory is taken only as the bytes arrive, whatever length is announced.
    pub async fn receive_part(&mut self, most_bytes: usize) -> io::Result<Vec<u8>> {
        let length = self.0.read_u32_le().await? as usize;
        if length > most_bytes {
            return Err(io::Error::new(ErrorKind::InvalidData, "a part is too large"));
        }
        let mut bytes = Vec::with_capacity(length.min(CHUNK_BYTES));
        (&mut self.0).take(length as u64).read_to_end(&mut bytes).await?;
        if bytes.len() < length { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(bytes) }
    }

    /// `None` at the data's end. If the other side leaves before that, it is an error.
    pub async fn receive_data(&mut self) -> io::Result<Option<Vec<u8>>> {
        let bytes = self.receive_part(CHUNK_BYTES).await?;
        Ok(if bytes.is_empty() { None } else { Some(bytes) })
    }

    /// Waits until the other side has closed, and reads nothing.
    pub async fn hung_up(&self) {
        while self.0.ready(Interest::READABLE).await.is_ok_and(|ready| !ready.is_read_closed()) {
            // Unread data keeps it readable, so there is no event to wait for.
            tokio::time::sleep(HANG_UP_POLL).await;
            let _ = self.0.try_io(Interest::READABLE, || {
                let flags = MsgFlags::MSG_PEEK | MsgFlags::MSG_DONTWAIT;
                Ok(recv(self.0.as_raw_fd(), &mut [0], flags)?)
            });
        }
    }

    pub fn into_stream(self) -> UnixStream {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn receiving(bytes: &[u8]) -> Connection {
        let (mut ours, theirs) = UnixStream::pair().unwrap();
        ours.write_all(bytes).await.unwrap();
        Connection(theirs)
    }

    #[tokio::test]
    async fn a_part_that_is_too_large_or_cut_short_is_an_error() {
        assert_eq!(receiving(b"\x02\0\0\0ab").await.receive_data().await.unwrap().unwrap(), b"ab");
        assert_eq!(receiving(b"\0\0\0\0").await.receive_data().await.unwrap(), None);
        for bytes in [&b""[..], b"\x03\0\0\0ab", b"\xff\xff\xff\xff"] {
            assert!(receiving(bytes).await.receive_data().await.is_err());
        }
    }
}
