//! Counts a job's traffic against its limit, and lists the destinations that it reached or was refused.

use super::rules::Refusal;
use super::totals::total_of;
use crate::job::{Network, Visit};
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, ready};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Further destinations are refused, so that every one that a job reaches is listed in the audit log.
const MAX_REACHED: usize = 256;
/// Further refused destinations are counted together, as [`OTHERS`].
const MAX_REFUSED: usize = 64;
const OTHERS: &str = "(others)";

#[derive(Clone)]
pub struct Ledger(Arc<Mutex<Traffic>>);

struct Traffic {
    report: Network,
    max_bytes: u64,
    bytes_left: u64,
    /// `None` for traffic that is no tenant's usage.
    tenant_total: Option<Arc<AtomicU64>>,
}

impl Ledger {
    pub fn new(max_bytes: u64) -> Self {
        let traffic =
            Traffic { report: Network::default(), max_bytes, bytes_left: max_bytes, tenant_total: None };
        Self(Arc::new(Mutex::new(traffic)))
    }

    /// Its traffic also counts towards this tenant's usage.
    pub fn billed_to(self, tenant: &str) -> Self {
        self.traffic().tenant_total = Some(total_of(tenant));
        self
    }

    fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.0.lock().expect("no holder panics")
    }

    pub fn has_room_for(&self, destination: &str) -> Result<(), Refusal> {
        self.traffic().has_room_for(destination)
    }

    /// Records a connection, before anything is sent on it.
    pub fn open<S>(&self, destination: &str, stream: S) -> Result<Metered<S>, Refusal> {
        let mut traffic = self.traffic();
        traffic.has_room_for(destination)?;
        count(&mut traffic.report.reached, destination, None);
        Ok(Metered { stream, destination: destination.to_owned(), ledger: self.clone(), cut: false })
    }

    pub fn refuse(&self, destination: &str, refusal: &Refusal) {
        self.traffic().refuse(destination, refusal);
    }

    pub fn report(&self) -> Network {
        self.traffic().report.clone()
    }

    pub fn take_report(&self) -> Network {
        std::mem::take(&mut self.traffic().report)
    }
}

impl Traffic {
    fn has_room_for(&self, destination: &str) -> Result<(), Refusal> {
        let reached = &self.report.reached;
        if self.bytes_left == 0 {
            Err(Refusal::TooManyBytes(self.max_bytes))
        } else if reached.len() >= MAX_REACHED && reached.iter().all(|visit| visit.destination != destination)
        {
            Err(Refusal::TooManyDestinations(MAX_REACHED))
        } else {
            Ok(())
        }
    }

    fn refuse(&mut self, destination: &str, refusal: &Refusal) {
        let refused = &mut self.report.refused;
        count(refused, destination, Some(refusal.to_string()));
        if refused.len() > MAX_REFUSED && refused.pop_if(|last| last.destination != OTHERS).is_some() {
            count(refused, OTHERS, Some(format!("only the first {MAX_REFUSED} are listed")));
        }
    }

    fn spend(&mut self, bytes: usize) {
        self.bytes_left -= bytes as u64;
        self.report.bytes += bytes as u64;
        if let Some(total) = &self.tenant_total {
            total.fetch_add(bytes as u64, Ordering::Relaxed);
        }
    }

    fn affordable(&self, bytes: usize) -> usize {
        self.bytes_left.min(bytes as u64) as usize
    }
}

fn count(visits: &mut Vec<Visit>, destination: &str, reason: Option<String>) {
    match visits.iter_mut().find(|visit| visit.destination == destination && visit.reason == reason) {
        Some(visit) => visit.count = visit.count.saturating_add(1),
        None => visits.push(Visit { destination: destination.to_owned(), count: 1, reason }),
    }
}

/// A connection to a destination, which fails at the first byte past the cap.
pub struct Metered<S = TcpStream> {
    stream: S,
    destination: String,
    ledger: Ledger,
    cut: bool,
}

impl<S> Metered<S> {
    /// Marks the connection as past the limit, records that once, and returns the error to fail with.
    fn cut_off(&mut self) -> io::Error {
        let mut traffic = self.ledger.traffic();
        let refusal = Refusal::TooManyBytes(traffic.max_bytes);
        if !self.cut {
            self.cut = true;
            traffic.refuse(&self.destination, &refusal);
        }
        io::Error::other(refusal)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.cut {
            return Poll::Ready(Err(self.cut_off()));
        }
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        let read = buf.filled().len() - before;
        let mut traffic = self.ledger.traffic();
        let kept = traffic.affordable(read);
        traffic.spend(kept);
        drop(traffic);
        buf.set_filled(before + kept);
        // What fits is passed on, and the next read fails.
        if kept < read {
            let error = self.cut_off();
            if kept == 0 {
                return Poll::Ready(Err(error));
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        // Held across the write, which never blocks, so that two connections cannot spend the same bytes.
        let mut traffic = this.ledger.traffic();
        let affordable = traffic.affordable(bytes.len());
        if affordable == 0 && !bytes.is_empty() {
            drop(traffic);
            return Poll::Ready(Err(this.cut_off()));
        }
        let written = ready!(Pin::new(&mut this.stream).poll_write(cx, &bytes[..affordable]))?;
        traffic.spend(written);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    #[tokio::test]
    async fn the_cap_is_exact_and_outlasts_a_report() {
        for (cap, fits) in [(10, true), (9, false)] {
            let ledger = Ledger::new(cap);
            let mut read = Vec::new();
            ledger.open("a:1", Vec::new()).unwrap().write_all(b"sent").await.unwrap();
            let outcome = ledger.open("b:1", &b"answer"[..]).unwrap().read_to_end(&mut read).await;
            assert_eq!((outcome.is_ok(), read.len() as u64), (fits, cap - 4));
            let report = ledger.take_report();
            assert_eq!((report.bytes, report.refused.is_empty()), (cap, fits));
            assert_eq!(ledger.has_room_for("a:1"), Err(Refusal::TooManyBytes(cap)));
            assert_eq!(ledger.take_report().bytes, 0);
        }
    }

    #[test]
    fn a_report_is_bounded_and_omits_nothing_that_was_reached() {
        let ledger = Ledger::new(1);
        for destination in (0..1000).chain([0]).map(|number| format!("{number}.example.com:443")) {
            if let Err(refusal) = ledger.open(&destination, ()) {
                ledger.refuse(&destination, &refusal);
            }
        }
        let Network { reached, refused, .. } = ledger.take_report();
        assert_eq!((reached.len(), reached[0].count, refused.len()), (MAX_REACHED, 2, MAX_REFUSED + 1));
        assert_eq!(reached.iter().chain(&refused).map(|visit| visit.count).sum::<u32>(), 1001);
    }
}
