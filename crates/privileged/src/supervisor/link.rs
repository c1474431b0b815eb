//! The supervisor's end of a channel to its client or to a factory. What does not fit the socket is queued, so
//! sending never waits.

use super::poller::{Poller, Token};
use serde::Serialize;
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use wire::channel::Channel;

/// A peer that leaves this many messages unread is stuck or hostile.
const MAX_BACKLOG: usize = 16_384;

pub struct Link<T> {
    pub channel: Channel,
    poller: Rc<Poller>,
    token: Token,
    backlog: VecDeque<T>,
    is_watching_for_room: bool,
}

impl<T: Serialize> Link<T> {
    pub fn new(channel: Channel, poller: Rc<Poller>, token: Token) -> io::Result<Self> {
        poller.watch(&channel, token)?;
        Ok(Self { channel, poller, token, backlog: VecDeque::new(), is_watching_for_room: false })
    }

    pub fn queue(&mut self, message: T) {
        self.backlog.push_back(message);
    }

    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Sends what fits, and has the poller report when the rest will. Fails only if the peer is gone or stuck.
    /// A message that cannot be sent for a cause of its own is given back, and the others go on.
    pub fn flush(&mut self) -> io::Result<Vec<(T, io::Error)>> {
        let mut undeliverable = Vec::new();
        while let Some(message) = self.backlog.pop_front() {
            let Err(error) = self.channel.try_send(&message) else { continue };
            match error.kind() {
                ErrorKind::WouldBlock if self.backlog.len() < MAX_BACKLOG => {
                    self.backlog.push_front(message);
                    break;
                }
                ErrorKind::WouldBlock | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
                    return Err(error);
                }
                _ => undeliverable.push((message, error)),
            }
        }
        if self.is_watching_for_room != self.has_backlog() {
            self.is_watching_for_room = self.has_backlog();
            self.poller.watch_for_room(&self.channel, self.token, self.is_watching_for_room)?;
        }
        Ok(undeliverable)
    }
}

impl<T> Drop for Link<T> {
    fn drop(&mut self) {
        self.poller.forget(&self.channel);
    }
}

#[cfg(test)]
mod tests {
    use super::super::poller::Source;
    use super::*;

    fn link() -> (Link<String>, Channel) {
        let (ours, peer) = Channel::pair().unwrap();
        (Link::new(ours, Rc::new(Poller::new().unwrap()), Token(Source::Client, 0)).unwrap(), peer)
    }

    #[test]
    fn a_message_that_is_too_long_is_given_back_and_the_next_is_sent() {
        let (mut link, peer) = link();
        link.queue("x".repeat(1 << 16));
        link.queue("short".to_owned());
        assert_eq!(link.flush().unwrap().len(), 1);
        assert_eq!(peer.receive::<String>().unwrap(), "short");
    }

    #[test]
    fn a_slow_peer_gets_everything_in_order_and_a_dead_one_is_an_error() {
        let (mut link, peer) = link();
        (0..2000).for_each(|number| link.queue(number.to_string()));
        for number in 0..2000 {
            assert!(link.flush().unwrap().is_empty());
            assert_eq!(peer.receive::<String>().unwrap(), number.to_string());
        }
        drop(peer);
        link.queue(String::new());
        assert!(link.flush().is_err());
    }
}
