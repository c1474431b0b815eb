//! Connects the gateway to a server on the cell's loopback.

use super::connection::Connection;
use super::protocol::{Refusal, Reply};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use tokio::net::TcpStream;

pub async fn dial(mut link: Connection, port: u16) -> io::Result<()> {
    // Node's servers, among others, listen on `::1` alone when they are told `localhost`.
    let mut connected = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await;
    if connected.is_err()
        && let Ok(stream) = TcpStream::connect((Ipv6Addr::LOCALHOST, port)).await
    {
        connected = Ok(stream);
    }
    let mut server = match connected {
        Ok(server) => server,
        Err(error) => return link.send(&Reply::<()>::Err(Refusal::from(error))).await,
    };
    server.set_nodelay(true)?;
    link.send(&Reply::Ok(())).await?;
    tokio::io::copy_bidirectional(&mut link.into_stream(), &mut server).await.map(drop)
}
