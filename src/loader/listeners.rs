//! The daemon's listening sockets. The loader opens them and the supervisor holds them, so they outlast a gateway.

use crate::config::{Config, DEFAULT_LISTEN, Server};
use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{Backlog, getsockopt, listen, sockopt};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{Group, User};
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use wire::Fd;

#[derive(Default)]
pub struct Listeners {
    sockets: Vec<OwnedFd>,
    /// They are systemd's, and stay open when the daemon stops.
    pub activated: bool,
    /// Removed when this is dropped, unless it has been handed over.
    socket_file: Option<PathBuf>,
}

impl Listeners {
    pub fn addresses(&self) -> Vec<std::net::SocketAddr> {
        self.sockets
            .iter()
            .filter_map(|socket| TcpListener::from(socket.try_clone().ok()?).local_addr().ok())
            .collect()
    }

    /// `inherited` are the sockets that systemd passed, or for an MCP client stdin, which stands in for them.
    pub fn open(config: &Config, inherited: Vec<Fd>, gateway: Option<(u32, u32)>) -> Result<Self> {
        let sockets: Vec<OwnedFd> = inherited.into_iter().map(Fd::into_owned).collect::<Result<_, _>>()?;
        if config.stdio.is_some() {
            return Ok(Self { sockets, activated: false, socket_file: None });
        }
        ensure!(
            sockets.iter().all(|socket| getsockopt(socket, sockopt::AcceptConn) == Ok(true)),
            "systemd passed something other than a listening socket; use ListenStream= and Accept=no"
        );
        let mut listeners = if sockets.is_empty() {
            Self::bind(&config.server, gateway)?
        } else {
            Self { sockets, activated: true, socket_file: None }
        };
        for listener in &config.listeners {
            listeners.add_tcp(&listener.listen)?;
        }
        Ok(listeners)
    }

    /// The sockets, and the file to remove when the daemon stops.
    pub fn hand_over(mut self) -> (Vec<Fd>, Option<PathBuf>) {
        (self.sockets.drain(..).map(Fd::new).collect(), self.socket_file.take())
    }

    fn add_tcp(&mut self, address: &str) -> Result<()> {
        let tcp = TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        listen(&tcp, Backlog::MAXCONN)?;
        self.sockets.push(tcp.into());
        Ok(())
    }

    fn bind(server: &Server, gateway: Option<(u32, u32)>) -> Result<Self> {
        let mut listeners = Self::default();
        match &server.listen {
            Some(address) => listeners.add_tcp(address)?,
            None if server.socket.is_none() => listeners.add_tcp(DEFAULT_LISTEN)?,
            None => {}
        }
        if let Some(path) = &server.socket {
            let unix = bind_unix(path, server.socket_mode)
                .with_context(|| format!("cannot listen on {}", path.display()))?;
            listeners.socket_file = Some(path.clone());
            listeners.sockets.push(unix.into());
            let (uid, gid) =
                owner(server.socket_owner.as_deref().unwrap_or_default()).context("[server] socket_owner")?;
            std::os::unix::fs::lchown(path, uid, gid.or(gateway.map(|(_, gid)| gid)))
                .with_context(|| format!("cannot change the owner of {}", path.display()))?;
        }
        for socket in &listeners.sockets {
            listen(socket, Backlog::MAXCONN)?;
        }
        Ok(listeners)
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        if let Some(path) = &self.socket_file {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Each part of `user:group` is a name, a number or empty.
fn owner(text: &str) -> Result<(Option<u32>, Option<u32>)> {
    let id = |name: &str, kind: &str, look_up: &dyn Fn() -> nix::Result<Option<u32>>| match name.parse() {
        _ if name.is_empty() => Ok(None),
        Ok(number) => Ok(Some(number)),
        Err(_) => look_up()?.map(Some).with_context(|| format!("this host has no {kind} named {name:?}")),
    };
    let (user, group) = text.split_once(':').unwrap_or((text, ""));
    let uid = id(user, "user", &|| Ok(User::from_name(user)?.map(|found| found.uid.as_raw())))?;
    Ok((uid, id(group, "group", &|| Ok(Group::from_name(group)?.map(|found| found.gid.as_raw())))?))
}

fn bind_unix(path: &Path, mode: u32) -> Result<UnixListener> {
    match path.symlink_metadata() {
        Ok(found) if !found.file_type().is_socket() => bail!("it exists, and is no socket"),
        Ok(_) if UnixStream::connect(path).is_ok() => bail!("another daemon listens there"),
        Ok(_) => std::fs::remove_file(path)?,
        Err(_) => path.parent().map_or(Ok(()), std::fs::create_dir_all)?,
    }
    // The mode is set as the socket is made, since a later chmod would follow a link.
    let usual = umask(Mode::from_bits_truncate(!mode & 0o777));
    let bound = UnixListener::bind(path);
    umask(usual);
    Ok(bound?)
}
