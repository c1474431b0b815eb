//! Moves bytes, window sizes and signals between this process and the shell in its cell.

use super::terminal;
use crate::agent::CHUNK_BYTES;
use crate::agent::protocol::{ProcessInfo, Progress, Reply, Request};
use crate::cli::input::for_each_piece;
use crate::runner::AgentLink;
use anyhow::{Result, anyhow};
use futures_util::future::select_all;
use std::convert::Infallible;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

pub enum Ending {
    Exited(ProcessInfo),
    /// This process got the signal, or for `SIGPIPE`, its reader has left.
    Signaled(i32),
    OutputLimit,
    CpuLimit,
}

/// Catches the signals that would end this process before it had restored the terminal.
pub struct EndingSignals(Vec<(i32, Signal)>);

impl EndingSignals {
    pub fn catch() -> Result<Self> {
        let mut caught = Vec::new();
        for number in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM] {
            caught.push((number, signal(SignalKind::from_raw(number))?));
        }
        Ok(Self(caught))
    }

    pub async fn next(&mut self) -> Ending {
        let (_, index, _) = select_all(self.0.iter_mut().map(|(_, signal)| Box::pin(signal.recv()))).await;
        Ending::Signaled(self.0[index].0)
    }
}

/// Until the process exits, or has written more than `most_bytes` to one stream.
pub async fn pass_output(agent: &AgentLink, pid: i32, most_bytes: Option<u64>) -> Result<Ending> {
    let mut connection = agent.connect(&Request::Follow { pid, from: [0, 0] }).await?;
    let link = &mut connection.link;
    link.receive::<Reply<()>>().await?.map_err(|_| anyhow!("the shell cannot be followed"))?;
    let mut streams: [Box<dyn AsyncWrite + Unpin>; 2] =
        [Box::new(tokio::io::stdout()), Box::new(tokio::io::stderr())];
    let mut bytes_left = [most_bytes.unwrap_or(u64::MAX); 2];
    loop {
        let which = match link.receive().await? {
            Progress::Output { is_stderr, .. } => usize::from(is_stderr),
            Progress::Exited(process) => return Ok(Ending::Exited(process)),
        };
        let bytes = link.receive_part(CHUNK_BYTES).await?;
        let allowed = &bytes[..bytes_left[which].min(bytes.len() as u64) as usize];
        bytes_left[which] -= allowed.len() as u64;
        if streams[which].write_all(allowed).await.is_err() || streams[which].flush().await.is_err() {
            return Ok(Ending::Signaled(libc::SIGPIPE));
        }
        if allowed.len() < bytes.len() {
            return Ok(Ending::OutputLimit);
        }
    }
}

/// It never ends. If the process takes no more input, its output is about to say why.
pub async fn pass_input(agent: &AgentLink, pid: i32) -> Infallible {
    let (sender, mut pieces) = mpsc::channel(1);
    // Never joined: it may wait for input long after the shell has ended.
    std::thread::spawn(move || for_each_piece(|piece| sender.blocking_send(piece.to_vec()).is_ok()));
    let passing = async {
        let mut connection = agent.connect(&Request::Input { pid, close: true }).await?;
        while let Some(piece) = pieces.recv().await {
            connection.link.send_data(&piece).await?;
        }
        connection.link.send_part(&[]).await?;
        anyhow::Ok(connection.link.receive::<Reply<()>>().await?)
    };
    let _ = passing.await;
    std::future::pending().await
}

/// It never ends.
pub async fn pass_window_sizes(agent: &AgentLink, pid: i32, mut changes: Signal) -> Infallible {
    while changes.recv().await.is_some() {
        if let Some(size) = terminal::size() {
            let _ = agent.ask::<()>(&Request::Resize { pid, size }).await;
        }
    }
    std::future::pending().await
}
