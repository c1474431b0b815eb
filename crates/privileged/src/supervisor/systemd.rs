//! What the service manager is told. Without one, all of this does nothing.
//!
//! `sd_notify` blocks while the manager's socket is full, so the messages are sent here, without waiting.

use crate::log;
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

const RETRY_AFTER: Duration = Duration::from_millis(100);
const MOST_UNSENT: usize = 8;

#[derive(Default)]
pub struct Systemd {
    unsent: VecDeque<String>,
    /// How often the gateway is pinged. The watchdog is fed only when it answers, which shows that both processes
    /// are alive.
    ping_interval: Option<Duration>,
    next_ping: Duration,
}

impl Systemd {
    pub fn new(watchdog: Option<Duration>) -> Self {
        Self { ping_interval: watchdog.map(|timeout| timeout / 4), ..Self::default() }
    }

    pub fn feed_watchdog(&mut self) {
        if self.unsent.is_empty() {
            self.tell("WATCHDOG=1");
        }
    }

    /// When [`Self::on_turn`] next has work.
    pub fn due(&self, now: Duration) -> Option<Duration> {
        if !self.unsent.is_empty() {
            return Some(now + RETRY_AFTER);
        }
        self.ping_interval.map(|_| self.next_ping)
    }

    /// Gives whether it is time to ping the gateway.
    pub fn on_turn(&mut self, now: Duration) -> bool {
        self.flush();
        match self.ping_interval {
            Some(interval) if self.next_ping <= now => {
                self.next_ping = now + interval;
                true
            }
            _ => false,
        }
    }

    /// `state` is as for `sd_notify`.
    pub fn tell(&mut self, state: &str) {
        if self.unsent.len() == MOST_UNSENT {
            self.unsent.pop_front();
        }
        self.unsent.push_back(format!("{state}\n"));
        self.flush();
    }

    fn flush(&mut self) {
        while let Some(message) = self.unsent.front() {
            match send(message) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => log::warn(format_args!("cannot notify systemd: {error}")),
                Ok(()) => {}
            }
            self.unsent.pop_front();
        }
    }
}

fn send(message: &str) -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(abstract_name) => SocketAddr::from_abstract_name(abstract_name)?,
        None => SocketAddr::from_pathname(&name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}
