//! A session's egress proxy, whose rules can be replaced while the session runs.

use crate::job::Network;
use crate::runner::EgressProxy;
use std::sync::Arc;
use tokio::sync::watch;

pub struct SessionProxy(watch::Sender<Arc<dyn EgressProxy>>);

impl SessionProxy {
    pub fn new(first: Arc<dyn EgressProxy>) -> Self {
        Self(watch::Sender::new(first))
    }

    /// Closes every connection that the old rules had allowed, and gives what has not been reported of them.
    pub fn replace(&self, new: Arc<dyn EgressProxy>) -> Network {
        self.0.send_replace(new).take_report()
    }
}

#[async_trait::async_trait]
impl EgressProxy for SessionProxy {
    async fn serve(&self, listener: std::net::TcpListener) {
        let mut changes = self.0.subscribe();
        loop {
            let proxy = changes.borrow_and_update().clone();
            let listener = match listener.try_clone() {
                Ok(copy) => copy,
                Err(error) => return tracing::warn!("cannot serve a session's proxy: {error}"),
            };
            tokio::select! {
                () = proxy.serve(listener) => return,
                _ = changes.changed() => {}
            }
        }
    }

    fn report(&self) -> Network {
        self.0.borrow().report()
    }

    fn take_report(&self) -> Network {
        self.0.borrow().take_report()
    }
}
