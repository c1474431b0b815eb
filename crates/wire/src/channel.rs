//! A socket pair that carries small JSON messages. A field of type [`Fd`] travels as a real descriptor.

use crate::fd::{self, Fd};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, Shutdown, SocketFlags, SocketType,
};
use serde::{Serialize, de::DeserializeOwned};
use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;

/// Anything larger travels in a memory file: see [`unpack`].
pub const MAX_MESSAGE_BYTES: usize = 12 * 1024;
/// The kernel's own limit for one message.
const MAX_DESCRIPTORS: usize = 253;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS));

#[derive(Debug)]
pub struct Channel(OwnedFd);

/// One message could not be read. The channel is still good.
#[derive(Debug, thiserror::Error)]
#[error("a message could not be read: {cause}")]
pub struct BadMessage {
    pub bytes: Vec<u8>,
    /// The receiver is at its limit of open files, so the kernel dropped some of the message's descriptors.
    pub lost_descriptors: bool,
    cause: String,
}

impl BadMessage {
    /// The cause of an error from [`Channel::receive`], if it is this.
    pub fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl Channel {
    pub fn pair() -> io::Result<(Self, Self)> {
        let (a, b) =
            rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self(a), Self(b)))
    }

    /// The channel that a child process was given as its standard input.
    pub fn from_stdin() -> io::Result<Self> {
        io::stdin().as_fd().try_clone_to_owned().map(Self)
    }

    /// Waits for room, even if the socket is in non-blocking mode.
    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        loop {
            match self.send_with(message, SendFlags::empty()) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(self, PollFlags::OUT)], None))?;
                }
                sent => return sent,
            }
        }
    }

    /// As [`Self::send`], but `WouldBlock` instead of waiting for room.
    pub fn try_send(&self, message: &impl Serialize) -> io::Result<()> {
        self.send_with(message, SendFlags::DONTWAIT)
    }

    /// `UnexpectedEof` once the other end has closed. See also [`BadMessage`].
    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        self.receive_with(RecvFlags::empty())
    }

    /// As [`Self::receive`], but `WouldBlock` instead of waiting for a message.
    pub fn try_receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        self.receive_with(RecvFlags::DONTWAIT)
    }

    /// The other end reads what has been sent, and then sees the channel close, even if a copy of this end lives.
    pub fn close_for_sending(&self) {
        // It fails only if the other end is gone already.
        let _ = rustix::net::shutdown(self, Shutdown::Write);
    }

    /// What has been sent to this end can still be read, but nothing more arrives.
    pub fn close_for_receiving(&self) -> io::Result<()> {
        Ok(rustix::net::shutdown(self, Shutdown::Read)?)
    }

    fn send_with(&self, message: &impl Serialize, flags: SendFlags) -> io::Result<()> {
        let (bytes, fds) = fd::encode(message)?;
        let fds: Vec<BorrowedFd> = fds.iter().map(AsFd::as_fd).collect();
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = SendAncillaryBuffer::new(&mut space);
        let fds_fit = fds.is_empty() || control.push(SendAncillaryMessage::ScmRights(&fds));
        if bytes.len() > MAX_MESSAGE_BYTES || !fds_fit {
            return Err(Errno::MSGSIZE.into());
        }
        let flags = flags | SendFlags::NOSIGNAL;
        rustix::io::retry_on_intr(|| {
            rustix::net::sendmsg(self, &[IoSlice::new(&bytes)], &mut control, flags)
        })?;
        Ok(())
    }

    fn receive_with<T: DeserializeOwned>(&self, flags: RecvFlags) -> io::Result<T> {
        let mut buffer = [0; MAX_MESSAGE_BYTES];
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = flags | RecvFlags::CMSG_CLOEXEC;
        let received = loop {
            match rustix::net::recvmsg(self, &mut [IoSliceMut::new(&mut buffer)], &mut control, flags) {
                // A reset is reported once, ahead of messages that are still worth reading.
                Err(Errno::INTR | Errno::CONNRESET) => {}
                other => break other?,
            }
        };
        // Owned before anything can fail, so that none leaks.
        let mut fds = Vec::new();
        for part in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = part {
                fds.extend(rights);
            }
        }
        if received.bytes == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let bytes = &buffer[..received.bytes];
        let lost_descriptors = received.flags.contains(ReturnFlags::CTRUNC);
        let cause = if lost_descriptors {
            "too many files are open to take its descriptors".to_owned()
        } else if received.flags.contains(ReturnFlags::TRUNC) {
            "it is too long".to_owned()
        } else {
            match fd::decode(bytes, fds) {
                Ok(message) => return Ok(message),
                Err(error) => error.to_string(),
            }
        };
        let bad = BadMessage { bytes: bytes.to_vec(), lost_descriptors, cause };
        Err(io::Error::new(io::ErrorKind::InvalidData, bad))
    }
}

/// Reads a value that was too large for a message from its memory file. It leaves the file's offset alone, which all its holders share.
pub fn unpack<T: DeserializeOwned>(file: &Fd) -> io::Result<T> {
    let file: File = file.clone().into_owned()?;
    let mut bytes = vec![0; file.metadata()?.len() as usize];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(serde_json::from_slice(&bytes)?)
}

impl From<OwnedFd> for Channel {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

impl From<Channel> for OwnedFd {
    fn from(channel: Channel) -> Self {
        channel.0
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde::Deserialize;

    #[derive(Debug, Serialize, Deserialize)]
    struct Two {
        first: Fd,
        second: Option<Fd>,
    }

    #[derive(Debug, Deserialize)]
    struct OnlyFirst {
        #[serde(rename = "first")]
        _first: Fd,
    }

    fn pack(text: &str) -> Fd {
        let file = File::from(rustix::fs::memfd_create(c"test", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
        serde_json::to_writer(&file, text).unwrap();
        Fd::new(file)
    }

    fn two() -> Two {
        Two { first: pack("one"), second: Some(pack("two")) }
    }

    #[test]
    fn descriptors_arrive_under_their_names() {
        let (ours, theirs) = Channel::pair().unwrap();
        ours.send(&two()).unwrap();
        let Two { first, second } = theirs.receive().unwrap();
        assert_eq!(unpack::<String>(&first).unwrap(), "one");
        assert_eq!(unpack::<String>(&second.unwrap()).unwrap(), "two");
    }

    #[test]
    fn a_missing_or_unnamed_descriptor_spoils_only_its_own_message() {
        let (ours, theirs) = Channel::pair().unwrap();
        ours.send(&serde_json::json!({ "first": 0 })).unwrap();
        ours.send(&two()).unwrap();
        ours.send(&two()).unwrap();
        assert!(BadMessage::of(&theirs.receive::<Two>().unwrap_err()).is_some());
        assert!(BadMessage::of(&theirs.receive::<OnlyFirst>().unwrap_err()).is_some());
        assert!(theirs.receive::<Two>().is_ok());
    }

    #[test]
    fn the_longest_error_text_fits_a_message() {
        let (ours, _theirs) = Channel::pair().unwrap();
        for character in ["\"", "\u{1}", "\n", "🙂"] {
            ours.send(&crate::shortened(&character.repeat(100_000))).unwrap();
        }
    }
}
