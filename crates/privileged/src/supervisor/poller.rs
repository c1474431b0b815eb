//! The supervisor's epoll instance, and the names of what it watches.

use Source::{CellChannel, CellExit, CellSeccomp, Client, Factory, Loader, Signals, Template};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

/// What a ready descriptor is. A [`Token`] adds the id of its cell, template or factory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Signals,
    Client,
    Loader,
    Factory,
    CellChannel,
    CellSeccomp,
    CellExit,
    Template,
}

const SOURCES: [Source; 8] = [Signals, Client, Loader, Factory, CellChannel, CellSeccomp, CellExit, Template];
const SOURCE_BITS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Token(pub Source, pub u64);

impl Token {
    fn event(self, flags: EpollFlags) -> EpollEvent {
        EpollEvent::new(flags, self.1 << SOURCE_BITS | self.0 as u64)
    }

    fn of(event: &EpollEvent) -> Self {
        Self(SOURCES[(event.data() % (1 << SOURCE_BITS)) as usize], event.data() >> SOURCE_BITS)
    }
}

pub struct Poller(Epoll);

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?))
    }

    pub fn watch(&self, fd: impl AsFd, token: Token) -> io::Result<()> {
        Ok(self.0.add(fd, token.event(EpollFlags::EPOLLIN))?)
    }

    /// Sets whether a watched descriptor also reports when it can be written to.
    pub fn watch_for_room(&self, fd: impl AsFd, token: Token, wanted: bool) -> io::Result<()> {
        let room = if wanted { EpollFlags::EPOLLOUT } else { EpollFlags::empty() };
        Ok(self.0.modify(fd, &mut token.event(EpollFlags::EPOLLIN | room))?)
    }

    /// Closing is not enough: epoll keeps a descriptor for as long as any process holds a copy of it.
    pub fn forget(&self, fd: impl AsFd) {
        let _ = self.0.delete(fd);
    }

    /// Gives what is ready, each with whether it can be read.
    pub fn wait(&self, timeout: Option<Duration>) -> io::Result<Vec<(Token, bool)>> {
        let timeout = match timeout {
            None => EpollTimeout::NONE,
            Some(timeout) => timeout.as_micros().div_ceil(1000).try_into().unwrap_or(EpollTimeout::MAX),
        };
        let mut events = [EpollEvent::empty(); 64];
        let count = match self.0.wait(&mut events, timeout) {
            Err(Errno::EINTR) => 0,
            other => other?,
        };
        let describe = |event: &EpollEvent| (Token::of(event), event.events().contains(EpollFlags::EPOLLIN));
        Ok(events[..count].iter().map(describe).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_token_comes_back_with_the_largest_id() {
        for source in SOURCES {
            let token = Token(source, wire::protocol::MAX_ID);
            assert_eq!(Token::of(&token.event(EpollFlags::EPOLLIN)), token);
        }
    }
}
